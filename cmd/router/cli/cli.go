// Package cli is the router command. A program that registers its own algorithms
// with package aqm and then calls [Main] is a whole router that has them too.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/weir-router/weir/internal/build"
	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/spec"
)

// Main runs the command line, and ends the process.
func Main() { os.Exit(execute()) }

// failure marks an error that is not the fault of the command line or the
// configuration, and so ends with status 1 and not 2.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// failed wraps an error from doing the work, unless the settings are to blame.
func failed(err error) error {
	if err == nil || errors.As(err, new(*spec.Error)) {
		return err
	}
	return failure{err}
}

func execute() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := newRoot().ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if child, ok := err.(*exec.ExitError); ok { //nolint:errorlint // only a child that has spoken for itself is returned bare
		return max(child.ExitCode(), 1)
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = failure{errors.New("interrupted")}
	}
	fmt.Fprintln(os.Stderr, "router:", err)
	if errors.As(err, new(failure)) {
		return 1
	}
	return 2
}

func newRoot() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := asGroup(&cobra.Command{
		Use:   "router",
		Short: "A software router with a managed, shaped bottleneck on each port",
		Long: "Weir forwards packets between Linux interfaces over AF_XDP, through a queue with active\n" +
			"management, a token bucket and a delay line. Try `router demo`.",
		Version: build.Version(), SilenceUsage: true, SilenceErrors: true,
	})
	root.SetGlobalNormalizationFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ReplaceAll(name, "_", "-"))
	})
	root.SetFlagErrorFunc(explainFlagError)
	root.AddCommand(runCommand(), endAtSignal(checkCommand()), endAtSignal(statusCommand()), endAtSignal(circuitsCommand()), setCommand(), reloadCommand(),
		curveCommand(), replayCommand(), demoCommand(), testbedCommand(), benchCommand(), topCommand(), captureCommand(), endAtSignal(doctorCommand()), manCommand())
	checkBuiltins(root)
	return root
}

// await returns what f does, or the context's error as soon as that ends. f is
// then abandoned, so it must leave nothing to clean up.
func await[T any](ctx context.Context, f func() (T, error)) (none T, _ error) {
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = f()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// endAtSignal makes a command that changes nothing end at a signal, whatever it waits for.
func endAtSignal(cmd *cobra.Command) *cobra.Command {
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		_, err := await(cmd.Context(), func() (struct{}, error) { return struct{}{}, run(cmd, args) })
		return err
	}
	return cmd
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// logOutput writes the log for people on a terminal, and as JSON elsewhere.
func logOutput() io.Writer {
	if isTerminal(os.Stderr) {
		return zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: time.TimeOnly}
	}
	return os.Stderr
}

func warn(warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "warning:", table.Plain(warning))
	}
}

func printJSON[T any](value T) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return failed(encoder.Encode(value))
}

func printText(text string) error {
	_, err := io.WriteString(os.Stdout, text)
	return failed(err)
}
