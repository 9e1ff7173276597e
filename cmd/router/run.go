package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/cmd/router/internal/daemon"
	"github.com/weir-router/weir/config"
)

func configFlag(cmd *cobra.Command) *string {
	return cmd.Flags().StringP("config", "c", "", "the configuration file")
}

// settingsFlags adds every key as a flag, and returns a function that reads a
// file, or names ports, lays the flags over that, and resolves the whole.
func settingsFlags(cmd *cobra.Command) func(file string, ports []string) (config.Given, config.Config, error) {
	cmd.Flags().SortFlags = false
	routerFlags, portFlags := config.RouterFlags(cmd.Flags()), config.PortFlags(cmd.Flags())
	return func(file string, ports []string) (given config.Given, c config.Config, err error) {
		if (file == "") == (len(ports) == 0) {
			return given, c, fmt.Errorf("name the ports or a file, as in `%s lan0 wan0` or `%[1]s --config FILE`", cmd.CommandPath())
		}
		if given = config.ForPorts(ports...); file != "" {
			given, err = config.Load(file)
		}
		if err == nil {
			given, err = given.With("", append(routerFlags(), portFlags()...)...)
		}
		if err == nil {
			c, err = given.Resolve()
		}
		return given, c, err
	}
}

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "run {IF1 IF2… | --config FILE} [flags]",
		Short:   "Forward packets until SIGINT or SIGTERM",
		Long:    "Forward packets until SIGINT or SIGTERM. Flags override the file, and port flags apply to every port.",
		Example: "  router run lan0 wan0 --rate 50mbit\n  router run --config /etc/weir/router.toml",
	}
	file := configFlag(cmd)
	load := settingsFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, ports []string) error {
		given, _, err := load(*file, ports)
		if err != nil {
			return err
		}
		options := daemon.Options{Given: given, Log: newLog()}
		if *file != "" {
			options.Reload = func() (config.Given, error) {
				given, _, err := load(*file, nil)
				return given, err
			}
		}
		return failed(daemon.Run(cmd.Context(), options))
	}
	return cmd
}

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check {FILE | IF1 IF2…} [flags]",
		Short:   "Validate settings and print them with the defaults filled in",
		Long:    "Validate settings and print them with the defaults filled in. The system is not touched.",
		Example: "  router check router.toml\n  router check lan0 wan0 --rate 50mbit",
	}
	file, asJSON := configFlag(cmd), cmd.Flags().Bool("json", false, "print JSON")
	load := settingsFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) == 1 && *file == "" {
			*file, args = args[0], nil
		}
		_, c, err := load(*file, args)
		if err != nil {
			return err
		}
		if warn(c.Warnings); *asJSON {
			return printJSON(c)
		}
		return printText(c.TOML())
	}
	return cmd
}
