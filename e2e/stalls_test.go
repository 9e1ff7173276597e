package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/egress"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

// fullPipe returns a pipe to which nothing more can be written.
func fullPipe(t *testing.T) (reader, writer *os.File) {
	reader, writer, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { reader.Close(); writer.Close() })
	size, err := unix.FcntlInt(writer.Fd(), unix.F_GETPIPE_SZ, 0)
	must(t, err)
	_, err = writer.Write(make([]byte, size))
	must(t, err)
	return reader, writer
}

// For longer than a lease, nobody reads the log and a reload waits for its file.
func TestShapingWaitsForNoLogAndNoReload(t *testing.T) {
	t.Parallel()
	needXDP(t)
	n, folder := newNetwork(t, lab.Plan{Mode: spec.Route}), t.TempDir()
	file := filepath.Join(folder, "router.toml")
	must(t, os.WriteFile(file, []byte("[[port]]\nname = \"a\"\n[[port]]\nname = \"b\"\n"), 0o600))
	notices, err := net.ListenPacket("unixgram", folder+"/n")
	must(t, err)
	defer notices.Close()
	reader, log := fullPipe(t)
	cmd := exec.CommandContext(t.Context(), binary, "run", "--config", file, "--io", "xdp", "--control", folder+"/s")
	cmd.Stderr, cmd.Env = log, append(os.Environ(), "NOTIFY_SOCKET="+folder+"/n", "WATCHDOG_USEC=600000")
	must(t, n.Hub.Start(cmd))
	n.router = &lab.Router{Control: folder + "/s"}
	// The first change comes while the router is starting, which a race build checks.
	eventually(t, patience, "a change is made", func() bool { return n.router.Set("b", "rate=20mbit") == nil })

	must(t, errors.Join(os.Remove(file), unix.Mkfifo(file, 0o600), cmd.Process.Signal(syscall.SIGHUP)))
	var unwritten *os.File
	eventually(t, patience, "the reload opens its file", func() bool {
		unwritten, err = os.OpenFile(file, os.O_WRONLY|unix.O_NONBLOCK, 0)
		return err == nil
	})
	defer unwritten.Close()
	run(t, n.Hub, "ip link set dev a down")
	eventually(t, patience, "the link is down", func() bool { return !n.status().Ports[0].Up })
	run(t, n.Hub, "ip link set dev a up")
	for end := time.Now().Add(egress.Lease + time.Second); time.Now().Before(end); {
		must(t, notices.SetDeadline(time.Now().Add(patience)))
		_, _, err := notices.ReadFrom(make([]byte, 100))
		must(t, err)
	}
	run(t, n.Hub, "ping -c 1 -W 60 %v", n.b.IPv4)
	if s := n.status(); s.Ports[1].Unshaped != 0 || s.Ports[1].FromKernel == 0 || s.LogDropped != 0 {
		t.Errorf("%d lines were dropped:\n%s", s.LogDropped, s.Table())
	}

	must(t, reader.Close())
	eventually(t, patience, "dropped lines are counted", func() bool { return n.status().LogDropped > 0 })
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
	must(t, cmd.Wait())
}

func TestSetAcceptsWhatRunAccepts(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		n := bridged(t).start("--io", io).warm()
		before, s := n.status(), n.startWholeStream(1, 200, 200)
		for _, settings := range []string{"delay=10ms", "rate=100mbit delay=100ms"} {
			for _, port := range []string{"a", "b"} {
				must(t, n.router.Set(port, strings.Fields(settings)...))
			}
		}
		if s.carries(t, 50).arrivesWhole(t); n.status().PoolBytes != before.PoolBytes {
			t.Error("the spare frames did not hold an everyday delay")
		}

		contains(t, run(t, n.Hub, "%s set b limit=80000 --control %s", binary, n.router.Control), "the frame pool has grown", "limit = 80000")
		if after := n.warm().status(); after.PoolBytes <= before.PoolBytes || after.Ports[1].IO != before.Ports[1].IO || after.Ports[1].Limit != 80000 || len(after.Warnings) > 0 {
			t.Errorf("after the pool grew:\n%s", after.Table())
		}
	})
}

func TestSetWorksWhileTheSubscribersFileIsBroken(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "ShapedDevices.csv")
	must(t, os.WriteFile(file, []byte("Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,198.19.0.1,10,10\n"), 0o600))
	n := bridged(t).start("--rate", "1gbit", "--subscribers", file, "--subscriber-port", "b")
	must(t, os.WriteFile(file, []byte("half a he"), 0o600))
	if must(t, n.router.Set("b", "rate=500mbit")); n.out().Rate.String() != "500mbit" {
		t.Errorf("the rate is %v", n.out().Rate)
	}
	contains(t, fmt.Sprint(n.router.Set("b", "subscribers="+file)), "ShapedDevices.csv")
}
