package cli

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/testbed"
)

var plainWord = regexp.MustCompile(`^[\w./,:=+-]+$`)

// sudoLine is this command under sudo, quoted for a shell.
func sudoLine() string {
	self, _ := os.Executable() // as good as can be had
	line := "sudo"
	for _, word := range append([]string{self}, os.Args[1:]...) {
		if !plainWord.MatchString(word) {
			word = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
		line += " " + word
	}
	return line
}

// inLab runs work where it can make namespaces, and gives it this binary's path.
// For an ordinary user that is a second run of this command, in a user namespace.
func inLab(work func(binary string) error) (err error) {
	if lab.Privileged() {
		err = lab.Usable()
	} else {
		fmt.Fprintln(os.Stderr, "Not root: using a user namespace and AF_PACKET. For XDP, run:", sudoLine())
		if err = lab.Reenter(); err == nil || errors.As(err, new(*exec.ExitError)) {
			return err
		}
	}
	if errors.Is(err, lab.ErrBarred) {
		return failed(fmt.Errorf("%w; run: %s", err, sudoLine()))
	}
	binary, failure := os.Executable()
	if err = errors.Join(err, failure); err != nil {
		return failed(err)
	}
	return work(binary)
}

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run real TCP through the router with drop-tail and RED-LE (10 seconds)",
		Args:  takes(0, 0),
	}
	subscribers := cmd.Flags().Bool("subscribers", false, "hold a few subscribers to their plans instead (10 seconds)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		demo := testbed.Demo
		if *subscribers {
			demo = testbed.DemoSubscribers
		}
		return inLab(func(binary string) error {
			result, err := demo(cmd.Context(), binary, os.Stderr)
			if err != nil {
				return failed(err)
			}
			return printText(result)
		})
	}
	return cmd
}
