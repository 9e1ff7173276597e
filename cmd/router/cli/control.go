package cli

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/cmd/router/internal/top"
	"github.com/weir-router/weir/cmd/router/internal/trend"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/status"
)

func controlFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("control", os.Getenv("WEIR_CONTROL"), "the router's control socket (default $WEIR_CONTROL, or "+control.DefaultPath+")")
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show a running router's counters", Args: takes(0, 0)}
	path, asJSON := controlFlag(cmd), cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(*cobra.Command, []string) error {
		s, err := control.AskStatus(*path)
		if err != nil {
			return failed(err)
		}
		if *asJSON {
			return printJSON(s)
		}
		if !slices.ContainsFunc(s.Ports, func(p status.Port) bool { return p.QueueDelay.Packets > 0 }) {
			return printText(s.Table())
		}
		time.Sleep(trend.Period) // for the recent delay
		later, err := control.AskStatus(*path)
		if err != nil {
			return failed(err)
		}
		return printText(later.TableSince(s))
	}
	return cmd
}

func topCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "top", Short: "Watch a running router's rates, queues and subscribers", Args: takes(0, 0)}
	path := controlFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if !isTerminal(os.Stdout) {
			return errors.New("top needs a terminal; for scripts use `router status --json`")
		}
		ctx := cmd.Context()
		return failed(top.Run(ctx, top.Router{
			Status: func() (status.Router, error) {
				return await(ctx, func() (status.Router, error) { return control.AskStatus(*path) })
			},
			Circuits: func(q status.CircuitQuery) (status.Subscribers, error) {
				return await(ctx, func() (status.Subscribers, error) { return control.AskCircuits(*path, q) })
			},
		}))
	}
	return cmd
}

func setCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set [PORT] KEY=VALUE…",
		Short: "Change a port or the line of a running router",
		Long: "Change a port of a running router. Waiting packets are kept, and a bad change is refused whole.\n" +
			"An empty value restores the default. The configuration file is not rewritten.\n" +
			"The line's rates and the router's own keys need no port.",
		Example: "  router set wan0 rate=80mbit aqm=fq-codel\n  router set download=80mbit upload=15mbit\n  router set observe=false",
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error { return takes(2, -1)(cmd, withPort(args)) }
	path := controlFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		args = withPort(args)
		if err := locateTrace(args[1:]); err != nil {
			return err
		}
		return change(cmd.Context(), *path, control.Request{Command: control.Set, Port: args[0], Settings: args[1:]})
	}
	return cmd
}

// withPort puts an empty port's name before a change that starts with a rate of the line, or a key of the router's own.
func withPort(args []string) []string {
	if len(args) == 0 {
		return args
	}
	if key, _, isSetting := strings.Cut(strings.ToLower(args[0]), "="); isSetting && (key == "download" || key == "upload" || config.IsRouterKey(key)) {
		return append([]string{""}, args...)
	}
	return args
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Make a running router read its configuration and its subscribers again",
		Long: "Make a running router read its configuration and its subscribers again. With subscribers it says what\n" +
			"changed, and without them it prints the settings. A row that cannot be used is skipped, with a warning.",
		Args: takes(0, 0),
	}
	path, force := controlFlag(cmd), cmd.Flags().Bool("force", false, "accept a subscribers' file that is empty or has only its header")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return change(cmd.Context(), *path, control.Request{Command: control.Reload, Force: *force})
	}
	return cmd
}

// change asks for a change and prints what changed, or else the settings then in force.
func change(ctx context.Context, path string, request control.Request) error {
	reply, err := await(ctx, func() (control.Reply, error) { return control.Ask(path, request) })
	if errors.Is(err, context.Canceled) {
		return failed(errors.New("interrupted; the router may still make the change"))
	}
	if err != nil {
		return failed(err)
	}
	if reply.Refusal != "" {
		return errors.New(reply.Refusal + " (nothing has changed)")
	}
	warn(reply.Warnings)
	if reply.Changes != nil {
		return printText(strings.Join(reply.Changes, "\n") + "\n")
	}
	return printText(reply.Settings)
}
