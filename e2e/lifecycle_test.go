package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

// state is all that a router might leave behind on the hub.
func (n *network) state() string {
	n.t.Helper()
	return run(n.t, n.Hub, "ip -d link") + run(n.t, n.Hub, "ethtool -k a") + run(n.t, n.Hub, "nft list ruleset") + run(n.t, n.Hub, "tc qdisc")
}

// refusesUnder runs a router, perhaps under a wrapper, that must fail with one line
// of explanation and leave the hub as it was.
func (n *network) refusesUnder(wrapper []string, code int, flags []string, parts ...string) {
	n.t.Helper()
	before := n.state()
	words := slices.Concat(wrapper, []string{binary, "run", "--control", filepath.Join(n.t.TempDir(), "s")}, flags)
	p := launch(n.t, n.Hub, words[0], words[1:]...)
	defer time.AfterFunc(patience, func() { _ = p.Kill() }).Stop()
	if exit := (*exec.ExitError)(nil); !errors.As(p.Result(), &exit) || exit.ExitCode() != code || strings.Count(p.Output(), "\n") != 1 {
		n.t.Errorf("want status %d and one line, got %v", code, p.Result())
	}
	if contains(n.t, p.Output(), parts...); n.state() != before {
		n.t.Errorf("the hub went from\n%s\nto\n%s", before, n.state())
	}
}

func (n *network) refuses(code int, flags []string, parts ...string) {
	n.t.Helper()
	n.refusesUnder(nil, code, flags, parts...)
}

func TestRefusalsSayWhyAndLeaveNothing(t *testing.T) {
	t.Parallel()
	n := routed(t)
	n.refuses(2, []string{"a", "nope"}, "nope: there is no such interface", "lo, a, b")
	n.refuses(2, []string{"a", "lo"}, "must be Ethernet")
	n.refuses(2, []string{"a", "b", "--cpus", "1000"}, "may not run on CPU 1000")
	n.refuses(2, []string{"a", "b", "--rate", "400gbit", "--delay", "10s", "--limit", "4000000", "--device-queue", "4000000", "--spare-frames", "16000000"}, "MB is available")
	n.refuses(1, []string{"a", "b", "--http", "198.19.0.1:80"}, "choose another address")
	must(t, n.Hub.Sysctl("ipv4/ip_forward", "0"))
	n.refuses(1, []string{"a", "b"}, "forwarding is off", "sysctl -w net.ipv4.ip_forward=1")
	out, err := try(t, n.Hub, "%s doctor a b", binary)
	if contains(t, out, "fix: sysctl -w net.ipv4.ip_forward=1"); err == nil {
		t.Error("doctor found nothing to stop the router")
	}

	needXDP(t)
	bridge := []string{"a", "b", "--mode", "bridge", "--io", "xdp"}
	n.refusesUnder([]string{"setpriv", "--bounding-set=-all"}, 1, bridge, "too little privilege", "setcap")
	n.refusesUnder([]string{"setpriv", "--bounding-set=-bpf,-sys_admin"}, 1, bridge, "CAP_BPF", `io = "packet"`)
	n.refusesUnder([]string{"prlimit", "--memlock=65536", "setpriv", "--bounding-set=-ipc_lock"}, 1, bridge, "too little locked memory", "ulimit -l")
}

func TestDoctorChangesNothing(t *testing.T) {
	t.Parallel()
	needXDP(t)
	n := routed(t)
	before := n.state()
	contains(t, run(t, n.Hub, "%s doctor a b", binary), "privileges", "locked memory", "driver veth", "a mtu", "a offloads", "a channels", "b interrupts", "b numa", "firewall")
	if n.state() != before {
		t.Error("the hub has changed")
	}
}

func TestKilledStoppedAndDoubled(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		for _, mode := range modes {
			t.Run(string(mode), func(t *testing.T) {
				t.Parallel()
				n := newNetwork(t, lab.Plan{Mode: mode})
				before, socket := n.state(), filepath.Join(t.TempDir(), "s")
				start := func() {
					n.start("--io", io, "--control", socket).router.Control = socket
				}
				start()
				killed := n.warm().router
				n.router = nil
				must(t, killed.Kill())
				if _ = killed.Stop(); mode == spec.Route {
					n.warm()
				}
				eventually(t, patience, "nothing is left after kill -9", func() bool { return n.state() == before })

				start()
				s := n.warm().startWholeStream(1, 200, 200)
				n.refuses(1, []string{"b", "a", "--mode", string(mode)}, "another router is using this interface")
				must(t, n.router.Set("b", "delay=300ms", "delay_limit=1000"))
				eventually(t, patience, "packets wait", func() bool { return n.out().DelayedPackets > 0 })
				s.stop()
				n.stop()
				s.arrivesWhole(t)
				if _, err := os.Stat(socket); n.state() != before || err == nil {
					t.Error("the hub is not as it was found")
				}
			})
		}
	})
}

// After kill -9 Linux releases the highest descriptors first, and traffic is lost until the XDP links have gone.
func TestTheXDPLinksAreReleasedBeforeTheSockets(t *testing.T) {
	t.Parallel()
	folder := fmt.Sprintf("/proc/%d/", bridged(t).start("--io", "xdp").router.Pid)
	entries, err := os.ReadDir(folder + "fdinfo")
	must(t, err)
	number := func(e os.DirEntry) int {
		fd, _ := strconv.Atoi(e.Name())
		return fd
	}
	slices.SortFunc(entries, func(a, b os.DirEntry) int { return number(b) - number(a) })
	for _, highest := range entries[:2] {
		info, err := os.ReadFile(folder + "fdinfo/" + highest.Name())
		must(t, err)
		contains(t, string(info), "link_type:\txdp")
	}
}

func TestStopIsBounded(t *testing.T) {
	t.Parallel()
	n := bridged(t).start().warm()
	must(t, n.router.Set("b", "rate=1kbit", "aqm=droptail"))
	n.startStream(1, 1000, 1000)
	eventually(t, patience, "a long queue", func() bool { return n.out().QueuePackets > 50 })
	n.stop() // which would kill it, and fail, after ten seconds; the queue needs minutes
}

func TestSetAndReload(t *testing.T) {
	t.Parallel()
	file := func(extra string) string { return "[[port]]\nname = \"a\"\n[[port]]\nname = \"b\"\n" + extra }
	n := bridged(t).startFile(file(`rate = "10mbit"`))
	command := func(line string) (string, error) {
		return try(t, n.Hub, "%s %s --control %s", binary, line, n.router.Control)
	}
	expect := func(rate string) {
		t.Helper()
		eventually(t, patience, "the rate is "+rate, func() bool { return n.out().Rate.String() == rate })
	}
	out, err := command("set b rate=20mbit aqm=CoDel")
	must(t, err)
	contains(t, out, `target = "5ms"`)
	for line, want := range map[string]string{
		"set b rate=1mbit limit=x": `"x" cannot be read`, "set b rate=1mbit io=packet": "restart", "set c rate=1mbit": "the ports are a, b",
		"set b 1mbit": "KEY=VALUE",
	} {
		out, err := command(line)
		if contains(t, fmt.Sprint(err, out), want, "exit status 2"); n.out().Rate.String() != "20mbit" {
			t.Errorf("%q was not refused whole", line)
		}
	}
	must(t, os.WriteFile(n.router.File(), []byte(file(`rate = "30mbit"`)), 0o600))
	must(t, n.router.Signal(syscall.SIGHUP))
	expect("30mbit")
	must(t, os.WriteFile(n.router.File(), []byte(file("rate = \"40mbit\"\nlimt = 5")), 0o600))
	out, _ = command("reload")
	contains(t, out, "router.toml:6: limt")
	expect("30mbit")

	if info, err := os.Stat(n.router.Control); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v (%v)", info, err)
	}
	if err := n.router.Set("b", "curve="+strings.Repeat("x", 1<<20)); err == nil || strings.Contains(err.Error(), "expression") {
		t.Errorf("a huge request was read: %.100v", err)
	}
}

// The unit's capabilities must be enough, and its notifications must come.
func TestAsSystemdWouldRunIt(t *testing.T) {
	t.Parallel()
	needXDP(t)
	unit, err := os.ReadFile("../packaging/weir.service")
	must(t, err)
	capabilities := strings.ToLower(strings.ReplaceAll(" "+regexp.MustCompile(`CapabilityBoundingSet=(.*)`).FindStringSubmatch(string(unit))[1], " CAP_", ",+"))
	folder := t.TempDir()
	notices, err := net.ListenPacket("unixgram", folder+"/n")
	must(t, err)
	defer notices.Close()
	n := routed(t)
	p := launch(t, n.Hub, "env", "NOTIFY_SOCKET="+folder+"/n", "WATCHDOG_USEC=300000", "setpriv", "--no-new-privs", "--bounding-set=-all"+capabilities,
		binary, "run", "a", "b", "--io", "xdp", "--control", folder+"/s")
	must(t, notices.SetDeadline(time.Now().Add(patience)))
	for _, want := range []string{"READY=1", "WATCHDOG=1", "WATCHDOG=1"} {
		buffer := make([]byte, 100)
		if size, _, err := notices.ReadFrom(buffer); err != nil || string(buffer[:size]) != want {
			t.Fatalf("got %q (%v), want %s\n%s", buffer[:size], err, want, p.Output())
		}
	}
	n.warm()
	must(t, p.Stop())
}
