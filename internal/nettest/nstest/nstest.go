// Package nstest runs a package's own tests in a network namespace.
package nstest

import (
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// Enter moves the test's goroutine to a new namespace, which goes when the test
// ends, and runs commands there. Without root it skips the test, except in CI.
func Enter(t *testing.T, commands string) {
	t.Helper()
	runtime.LockOSThread() // never unlocked, so the thread ends with the test
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		if os.Getenv("CI") != "" {
			t.Fatal("this test needs root: ", err)
		}
		t.Skip("this test needs root: ", err)
	}
	for _, family := range []string{"all", "default"} { // so that nothing is sent unasked
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+family+"/disable_ipv6", []byte("1"), 0) // absent without IPv6
	}
	Run(t, commands)
}

// Run runs a command for each line, and returns what they print.
func Run(t *testing.T, commands string) (output string) {
	t.Helper()
	for line := range strings.Lines(commands) {
		words := strings.Fields(line)
		out, err := exec.Command(words[0], words[1:]...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", line, err, out)
		}
		output += string(out)
	}
	return output
}

// Must ends the test on an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Veth is the commands for a pair of veths, a and b, that are up.
const Veth = "ip link add name a up type veth peer name b\nip link set dev b up\n"
