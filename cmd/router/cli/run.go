package cli

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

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
	cmd.Args, cmd.Flags().SortFlags = takes(0, -1), false
	routerFlags, portFlags := config.RouterFlags(cmd.Flags()), config.PortFlags(cmd.Flags())
	return func(file string, ports []string) (given config.Given, c config.Config, err error) {
		if err := checkPortArguments(cmd, file, ports); err != nil {
			return given, c, err
		}
		given = config.ForPorts(ports...)
		if file != "" {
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

// checkPortArguments wants either ports or a file, and refuses a file or a setting in a port's place.
func checkPortArguments(cmd *cobra.Command, file string, ports []string) error {
	for i, port := range ports {
		key, value, isPair := strings.Cut(port, "=")
		if !isPair && len(key) > 1 && i+1 < len(ports) && strings.IndexAny(ports[i+1], "0123456789") == 0 { // as for tc: rate 10mbit
			value, isPair = ports[i+1], true
		}
		if isPair && cmd.Flags().Lookup(key) != nil {
			return fmt.Errorf("%.40q is not an interface; here a setting is a flag, as in --%s=%.40s", port, key, value)
		}
		if file == "" && looksLikeFile(port) {
			return fmt.Errorf("%.200q is not an interface; to read it as a file, use `%s --config %[1]s`", port, cmd.CommandPath())
		}
	}
	if file != "" && len(ports) > 0 {
		return fmt.Errorf("the ports come from %s, so the argument %.40q has no place; leave it out, or leave out --config", file, ports[0])
	}
	if file == "" && len(ports) == 0 {
		return fmt.Errorf("name the ports or a file, as in `%s lan0 wan0` or `%[1]s --config FILE`", cmd.CommandPath())
	}
	return nil
}

// looksLikeFile goes by the name alone, since a file may be named after an interface.
func looksLikeFile(name string) bool {
	extensions := []string{".toml", ".conf", ".cfg", ".ini", ".txt", ".json", ".yaml", ".yml"}
	return strings.Contains(name, "/") || slices.Contains(extensions, strings.ToLower(filepath.Ext(name)))
}

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run {IF1 IF2… | --config FILE} [flags]",
		Short: "Forward packets until SIGINT or SIGTERM",
		Long: "Forward packets until SIGINT or SIGTERM. Flags override the file, and port flags apply to every port,\n" +
			"or with --wan to the line's two directions.",
		Example: "  router run lan0 guest0 wan0 --wan wan0 --download 95mbit --upload 19mbit\n  router run lan0 wan0 --rate 50mbit\n  router run --config /etc/weir/router.toml\n" +
			"  router run lan0 wan0 --mode bridge --rate 10gbit --subscribers ShapedDevices.csv --topology network.json --subscriber-port lan0",
	}
	file := configFlag(cmd)
	load := settingsFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, ports []string) error {
		given, _, err := load(*file, ports)
		if err != nil {
			return err
		}
		options := daemon.Options{Given: given, Log: logOutput()}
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
