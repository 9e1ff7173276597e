package e2e

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

var soak = flag.Duration("soak", 0, "how long TestSoak runs; 0 skips it")

const httpAddress = "127.0.0.1:9464" // in the hub's own namespace

func (n *network) dialHTTP() net.Conn {
	n.t.Helper()
	conn, err := n.Hub.Dial(n.t.Context(), "tcp", netip.MustParseAddrPort(httpAddress), nil)
	must(n.t, err)
	must(n.t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

// get returns the whole reply, headers and all.
func (n *network) get(path string) string {
	n.t.Helper()
	conn := n.dialHTTP()
	defer conn.Close()
	_, err := fmt.Fprintf(conn, "GET %s HTTP/1.0\r\n\r\n", path)
	reply, failed := io.ReadAll(bufio.NewReader(conn))
	must(n.t, errors.Join(err, failed))
	return string(reply)
}

type fault struct {
	name string
	do   func(n *network)
}

// lingering closes a client a while after it has been left hanging.
func lingering(conn net.Conn) { time.AfterFunc(8*time.Second, func() { conn.Close() }) }

var faults = []fault{
	{"the port flaps", func(n *network) {
		run(n.t, n.Hub, "ip link set dev b down")
		eventually(n.t, patience, "the port is unhealthy", func() bool { return strings.Contains(n.get("/healthz"), "b is down") })
		run(n.t, n.Hub, "ip link set dev b up")
	}},
	{"the carrier flaps", func(n *network) {
		run(n.t, n.b.Host, "ip link set eth0 down")
		time.Sleep(200 * time.Millisecond)
		if run(n.t, n.b.Host, "ip link set eth0 up"); n.mode == spec.Route {
			run(n.t, n.b.Host, "ip route replace default via %v", n.b.Gateway4)
		}
	}},
	{"the way out is deleted and made again", func(n *network) {
		run(n.t, n.Hub, "ip link del dev b")
		must(n.t, n.Wire(1))
		run(n.t, n.a.Host, "ip neigh flush all")
	}},
	{"the way in is deleted and made again", func(n *network) {
		run(n.t, n.Hub, "ip link del dev a")
		time.Sleep(100 * time.Millisecond)
		must(n.t, n.Wire(0))
		run(n.t, n.b.Host, "ip neigh flush all")
	}},
	{"the MAC changes", func(n *network) {
		run(n.t, n.Hub, "ip link set dev a address 02:00:00:00:%02x:%02x", rand.IntN(256), rand.IntN(256))
		run(n.t, n.a.Host, "ip neigh flush all")
	}},
	{"the MTU changes", func(n *network) {
		ip(n.t, n.Hub, "link set dev b mtu 1300")
		time.Sleep(100 * time.Millisecond)
		ip(n.t, n.Hub, "link set dev b mtu 1600")
	}},
	{"the process is stopped", func(n *network) {
		must(n.t, n.router.Signal(syscall.SIGSTOP))
		time.Sleep(500 * time.Millisecond)
		must(n.t, n.router.Signal(syscall.SIGCONT))
	}},
	{"control clients hang", func(n *network) {
		for range 10 {
			conn, err := net.Dial("unix", n.router.Control)
			must(n.t, err)
			lingering(conn)
			_, _ = io.WriteString(conn, `{"command":`)
		}
	}},
	{"HTTP clients never read", func(n *network) {
		for range 3 {
			conn := n.dialHTTP()
			lingering(conn)
			_, _ = io.WriteString(conn, strings.Repeat("GET / HTTP/1.1\r\nHost: x\r\n\r\n", 1000))
		}
	}},
}

// suffer applies a fault and waits for the stream to flow by the fast path again.
func (n *network) suffer(f fault, s *stream) time.Duration {
	n.t.Helper()
	f.do(n)
	start, sent, received := time.Now(), n.out().TxPackets, s.received.Load()
	eventually(n.t, patience, "forwarding resumes after "+f.name, func() bool {
		return s.received.Load() > received+100 && n.out().TxPackets > sent+100 && strings.Contains(n.get("/healthz"), "200 OK")
	})
	return time.Since(start)
}

func TestFaultsUnderLoad(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		for _, mode := range modes {
			t.Run(string(mode), func(t *testing.T) {
				t.Parallel()
				n := newNetwork(t, lab.Plan{Mode: mode}).start("--io", io, "--rate", "20mbit", "--delay", "5ms", "--http", httpAddress).warm()
				s := n.startStream(4, 3000, 1000)
				for _, f := range faults {
					t.Logf("%s: %v", f.name, n.suffer(f, s).Round(time.Millisecond))
				}
			})
		}
	})
}

func TestLiveChangesLoseAndReorderNothing(t *testing.T) {
	t.Parallel()
	n := routed(t).start("--rate", "50mbit").warm()
	s, random := n.startWholeStream(1, 2000, 200), rand.New(rand.NewPCG(1, 1))
	algorithms := []string{"red-le", "esared", "droptail", "codel", "fq-codel", "pie", "ared", "dl-red"}
	for i := range 100 {
		// The thresholds ride out the stream's whole window.
		must(t, n.router.Set("b", fmt.Sprintf("rate=%dmbit", 100+random.IntN(400)), fmt.Sprintf("delay=%dms", random.IntN(3)*random.IntN(20)),
			"aqm="+algorithms[i%len(algorithms)], "limit=2000"))
		s.carries(t, 20)
	}
	if s.arrivesWhole(t); n.out().AQM != "codel" {
		t.Errorf("the last change did not take: %s", n.out().AQM)
	}
}

func TestSoak(t *testing.T) {
	if *soak == 0 {
		t.Skip("`make soak` runs this")
	}
	n := routed(t).start("--rate", "50mbit", "--delay", "5ms", "--http", httpAddress).warm()
	type use struct{ megabytes, goroutines, descriptors int }
	settled := func() (u use) {
		time.Sleep(11 * time.Second) // for the hanging clients to be sent away
		_, metric, _ := strings.Cut(n.get("/metrics"), "\nweir_goroutines ")
		_, err := fmt.Sscan(metric, &u.goroutines)
		open, failed := os.ReadDir(fmt.Sprintf("/proc/%d/fd", n.router.Pid))
		must(t, errors.Join(err, failed))
		u.megabytes, u.descriptors = (n.router.Memory("VmRSS")-n.status().PoolBytes)>>20, len(open)
		return u
	}
	s, random, start := n.startStream(8, 3000, 800), rand.New(rand.NewPCG(1, 1)), time.Now()
	algorithms := []string{"red-le", "esared", "droptail", "codel", "fq-codel", "pie", "ared"}
	blockNames := slices.Sorted(maps.Keys(blocks))
	var early use
	rounds := 0
	for ; time.Since(start) < *soak; rounds++ {
		n.suffer(faults[random.IntN(len(faults))], s)
		must(t, n.router.Set("b", fmt.Sprintf("rate=%dmbit", 30+random.IntN(300)), fmt.Sprintf("delay=%dms", random.IntN(20)), "aqm="+algorithms[random.IntN(len(algorithms))]))
		if rounds%4 == 0 {
			n.enforce(blocks[blockNames[random.IntN(len(blockNames))]], s)
		}
		transfer(t, n.a.Host, n.b.Host, n.b.IPv4, 1<<20)
		transfer(t, n.b.Host, n.a.Host, n.a.IPv4, 1<<20)
		if early == (use{}) && time.Since(start) > *soak/5 {
			must(t, n.router.Set("b", "aqm=red-le"))
			early = settled()
		}
	}
	must(t, n.router.Set("b", "aqm=red-le"))
	late := settled()
	t.Logf("%d faults and changes, %d packets; besides the pool: %+v after a fifth of the time, %+v at the end", rounds, n.out().TxPackets, early, late)
	if late.megabytes > early.megabytes+16 || late.goroutines > early.goroutines+1 || late.descriptors > early.descriptors+1 {
		t.Error("something has grown")
	}
}
