package compat

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/weir-router/weir/internal/nettest/lab"
)

var (
	renew  = flag.String("renew", "", "record the source as this release, in place of comparing with it")
	source = flag.String("source", "..", "the checkout to examine")

	binary string // built from source
	barred error  // why there can be no namespaces
)

func TestMain(m *testing.M) { os.Exit(runTests(m)) }

func runTests(m *testing.M) int {
	flag.Parse()
	binary = os.Getenv("WEIR_BINARY")
	if binary == "" {
		folder, err := os.MkdirTemp("", "weir-compat")
		defer os.RemoveAll(folder)
		binary = filepath.Join(folder, "router")
		if err == nil {
			_, err = output(exec.Command("go", "build", "-C", *source, "-pgo=off", "-buildvcs=false", "-o", binary, "./cmd/router"))
		}
		if err = errors.Join(err, os.Setenv("WEIR_BINARY", binary)); err != nil {
			fmt.Fprintln(os.Stderr, err)
			return 1
		}
	}
	if lab.Privileged() {
		barred = lab.Usable()
		return m.Run()
	}
	barred = lab.Reenter()
	switch {
	case barred == nil:
		return 0
	case errors.Is(barred, lab.ErrBarred):
		return m.Run()
	}
	return 1
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// output runs a command. An error includes its standard error.
func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%v: %w\n%s", cmd, err, &stderr)
	}
	return out, err
}

func router(t *testing.T, args ...string) []byte {
	t.Helper()
	out, err := output(exec.Command(binary, args...))
	must(t, err)
	return out
}
