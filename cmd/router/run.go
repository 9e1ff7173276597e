package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/daemon"
)

// settingsFlags adds every key as a flag, and returns a function that reads a
// file, or names ports, and lays the flags over that.
func settingsFlags(cmd *cobra.Command) func(file string, ports []string) (config.Given, error) {
	cmd.Flags().SortFlags = false
	routerFlags, portFlags := config.RouterFlags(cmd.Flags()), config.PortFlags(cmd.Flags())
	return func(file string, ports []string) (given config.Given, err error) {
		if given = config.ForPorts(ports...); file != "" {
			if given, err = config.Load(file); err != nil {
				return given, err
			}
		}
		return given.With("", append(routerFlags(), portFlags()...)...)
	}
}

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "run {IF1 IF2… | --config FILE} [flags]",
		Short:   "Forward packets until SIGINT or SIGTERM",
		Long:    "Forward packets until SIGINT or SIGTERM. Flags override the file, and port flags apply to every port.",
		Example: "  router run lan0 wan0 --rate 50mbit\n  router run --config /etc/weir/router.toml",
	}
	file := cmd.Flags().StringP("config", "c", "", "the configuration file")
	load := settingsFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, ports []string) error {
		if (*file == "") == (len(ports) == 0) {
			return errors.New("name the ports or a file, as in `router run lan0 wan0 --rate 50mbit` or `router run --config FILE`")
		}
		given, err := load(*file, ports)
		if err != nil {
			return err
		}
		if _, err := given.Resolve(); err != nil {
			return err
		}
		options := daemon.Options{Given: given, Log: newLog()}
		if *file != "" {
			options.Reload = func() (config.Given, error) { return load(*file, nil) }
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
		Args:    takes(1, -1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	load := settingsFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		file := ""
		if len(args) == 1 {
			file = args[0]
		}
		given, err := load(file, args)
		if err != nil {
			return err
		}
		c, err := given.Resolve()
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
