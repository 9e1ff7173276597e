//go:build vm

// Package vm tests the router on real drivers and other kernels, in QEMU.
//
// A case is an ordinary Go test inside machine.run, which runs this same test
// binary in a guest, and relays the result. To run one:
//
//	go test -tags vm ./e2e/vm -v -run 'TestZeroCopy/igb/route'
//
// The first run fetches QEMU, the kernels and the guest's programs from Debian
// (see scripts/unpack.sh). The router is built from this tree, unless
// WEIR_BINARY names one. WEIR_LOG=1 shows its log for cases that pass too.
//
// A guest's clock counts instructions, so a busy host makes a case slower and does
// not change what it measures. Such a guest takes one CPU, and -parallel says how
// many run at once.
//
// The guest's NICs are wired only to one another. They are emulated, so these
// tests say nothing about speed.
package vm

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// guestTest is, in a guest, the name of the test that the host wants run.
var guestTest = os.Getenv("WEIR_GUEST")

// binary is the router under test.
var binary = os.Getenv("WEIR_BINARY")

// scratch is a folder that lasts as long as the tests.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "weir-vm"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	if binary == "" {
		binary = filepath.Join(scratch, "router")
		// With the profile, every package would be compiled again.
		out, err := exec.Command("go", "build", "-pgo=off", "-o", binary, "../../cmd/router").CombinedOutput()
		if err != nil {
			panic(fmt.Sprintf("building the router: %v\n%s", err, out))
		}
	}
	m.Run()
	keepIdle(0)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// output runs a command to its end, and returns its standard output.
func output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	var complaints strings.Builder
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd, err, out, &complaints)
	}
	return strings.TrimSpace(string(out))
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func read(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return strings.TrimSpace(string(text))
}

// eventually waits for a condition.
func eventually(t testing.TB, within time.Duration, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(within); !holds(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("not within %v: %s", within, what)
		}
	}
}

// measured gives a comparison of two random samples three tries, since chance can
// take any one of them out of its bounds. A try reports its miss as an error.
func measured(t testing.TB, try func() error) {
	t.Helper()
	var misses error
	for range 3 {
		err := try()
		if err == nil {
			return
		}
		misses = errors.Join(misses, err)
	}
	t.Fatal(misses)
}
