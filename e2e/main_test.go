// Package e2e tests the router binary as its users meet it: in namespaces, with
// Linux TCP and the usual network tools.
//
// A busy host can stop any thread for any time, so a test here asserts only what that
// cannot break: a ceiling on a rate, conservation, order, a counter, or a condition
// that it waits for. The rates and delays of algorithms are checked in virtual time,
// as in virtual_test.go, and those of real TCP on request, in quiet_test.go.
package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

var (
	binary string // the router under test
	barred error  // why there can be no namespaces
)

func TestMain(m *testing.M) { os.Exit(runTests(m)) }

func runTests(m *testing.M) int {
	if binary = os.Getenv("WEIR_BINARY"); binary == "" {
		folder, err := build()
		defer os.RemoveAll(folder)
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			return 1
		}
	}
	if !lab.Privileged() {
		if barred = lab.Reenter(); barred == nil {
			return 0
		} else if !errors.Is(barred, lab.ErrBarred) {
			return 1
		}
	} else {
		barred = lab.Usable()
	}
	return m.Run()
}

// build compiles the router, with the race detector if the tests have it.
func build() (folder string, err error) {
	if folder, err = os.MkdirTemp("", "weir-e2e"); err != nil {
		return "", err
	}
	binary = filepath.Join(folder, "router")
	args := []string{"build", "-pgo=off", "-o", binary} // with the profile, every package is compiled again
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "../cmd/router")...).CombinedOutput(); err != nil {
		return folder, fmt.Errorf("building the router: %w\n%s", err, out)
	}
	return folder, errors.Join(os.Chmod(folder, 0o755), os.Setenv("WEIR_BINARY", binary),
		os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin"), os.Setenv("GORACE", "atexit_sleep_ms=0"))
}

// lacking skips a test, except in CI, where everything must be there.
func lacking(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal("this test needs ", what)
	}
	t.Skip("this test needs ", what)
}

func needXDP(t testing.TB) {
	t.Helper()
	if !host.MayLoadXDP() {
		lacking(t, "root, for XDP")
	}
}

func needTools(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			lacking(t, name)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// patience is how long a test waits for what must happen. It ends a hang, and measures nothing.
const patience = time.Minute

// eventually waits for a condition.
func eventually(t testing.TB, within time.Duration, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(within); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("not within %v: %s", within, what)
		}
	}
}

// network is a star with ports a, b and so on, and perhaps a router at its hub.
type network struct {
	*lab.Star
	t      testing.TB
	mode   spec.Mode
	a, b   *lab.Leaf
	router *lab.Router
}

func newNetwork(t testing.TB, plan lab.Plan) *network {
	t.Helper()
	if barred != nil {
		lacking(t, "namespaces: "+barred.Error())
	}
	if plan.Ports == nil {
		plan.Ports = []string{"a", "b"}
	}
	star, err := lab.NewStar(plan)
	must(t, err)
	n := &network{Star: star, t: t, mode: plan.Mode, a: star.Leaves[0], b: star.Leaves[1]}
	networks.Store(star.Hub, n)
	for _, leaf := range star.Leaves {
		networks.Store(leaf.Host, n)
	}
	t.Cleanup(func() { must(t, star.Close()) })
	return n
}

// networks gives the *network of each *lab.Host.
var networks sync.Map

func routed(t testing.TB) *network  { return newNetwork(t, lab.Plan{Mode: spec.Route, IPv6: true}) }
func bridged(t testing.TB) *network { return newNetwork(t, lab.Plan{Mode: spec.Bridge}) }

// start runs a router on ports a and b. When the test ends it must still add up
// and stop cleanly, which includes finding every frame back in its pool.
func (n *network) start(flags ...string) *network {
	n.t.Helper()
	return n.startFile("", append([]string{"a", "b"}, flags...)...)
}

func (n *network) startFile(settings string, flags ...string) *network {
	n.t.Helper()
	if slices.Contains(flags, "xdp") {
		needXDP(n.t)
	}
	router, err := n.Hub.StartRouter(n.t.Context(), binary, settings, append([]string{"--mode", string(n.mode)}, flags...)...)
	must(n.t, err)
	n.router = router
	n.t.Cleanup(func() {
		if n.router == router {
			n.stop()
		}
	})
	return n
}

func (n *network) stop() {
	n.t.Helper()
	router := n.router
	s, err := router.Status()
	n.router = nil
	if err = errors.Join(err, router.Stop()); err != nil || s.Unaccounted() != 0 {
		n.t.Errorf("%d packets unaccounted for; %v", s.Unaccounted(), err)
	}
	if n.t.Failed() {
		n.t.Logf("the router's log:\n%s\n%s", router.Output(), s.Table())
	}
}

func (n *network) status() status.Router {
	n.t.Helper()
	s, err := n.router.Status()
	must(n.t, err)
	if s.Unaccounted() != 0 {
		n.t.Fatalf("%d packets unaccounted for:\n%s", s.Unaccounted(), s.Table())
	}
	return s
}

// out returns the status of port b, by which a's packets leave.
func (n *network) out() status.Port { return n.status().Ports[1] }

// forwarded counts the packets that have left by port b and took the fast path.
func (n *network) forwarded() uint64 {
	p := n.out()
	return p.TxPackets + p.Waiting() + p.Drops.LinkDown - p.FromKernel
}

// launch starts a program that is stopped when the test ends.
func launch(t testing.TB, h *lab.Host, name string, args ...string) *lab.Process {
	t.Helper()
	needTools(t, name)
	ctx, cancel := context.WithTimeout(context.Background(), 15*time.Minute)
	p, err := h.Launch(exec.CommandContext(ctx, name, args...))
	t.Cleanup(func() {
		if cancel(); p != nil {
			<-p.Exited
		}
	})
	must(t, err)
	return p
}

// try runs a command line, split at spaces, to its end.
func try(t testing.TB, h *lab.Host, line string, args ...any) (string, error) {
	t.Helper()
	words := strings.Fields(fmt.Sprintf(line, args...))
	p := launch(t, h, words[0], words[1:]...)
	err := p.Result()
	return p.Output(), err
}

func run(t testing.TB, h *lab.Host, line string, args ...any) string {
	t.Helper()
	out, err := try(t, h, line, args...)
	if err != nil {
		t.Fatalf("%s: %v", fmt.Sprintf(line, args...), err)
	}
	return out
}

func contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("missing %q in:\n%s", part, text)
		}
	}
}

// eachIO runs a test over both kinds of socket.
func eachIO(t *testing.T, test func(t *testing.T, io string)) {
	for _, io := range []string{"xdp", "packet"} {
		t.Run(io, func(t *testing.T) { test(t, io) })
	}
}
