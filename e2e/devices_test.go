package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

// These tests change the devices under a running router.

func TestAddedQueuesAreFollowed(t *testing.T) {
	t.Parallel()
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, lab.Plan{Mode: mode, Veth: lab.Veth{Queues: 4}})
			run(t, n.a.Host, "ethtool -L eth0 tx 1")
			run(t, n.Hub, "ethtool -L a rx 1")
			n.start("--io", "xdp").warm()
			run(t, n.Hub, "ethtool -L a rx 4")
			run(t, n.a.Host, "ethtool -L eth0 tx 4")
			s := n.startStream(32, 2000, 100)
			eventually(t, patience, "the log tells of the queues", func() bool { return strings.Contains(n.router.Output(), "more receive queues") })
			eventually(t, patience, "no queue misses packets", func() bool {
				missed := n.status().Ports[0].Missed
				s.carries(t, 200)
				return n.status().Ports[0].Missed == missed
			})
			s.stop()
			eventually(t, patience, "what did not cross meanwhile is counted", func() bool {
				return s.sent.Load() == s.received.Load()+int64(n.status().Ports[0].Missed)
			})
			before := n.forwarded()
			s = n.startWholeStream(32, 2000, 100).carries(t, 400)
			if s.arrivesWhole(t); int64(n.forwarded()-before) < s.sent.Load() {
				t.Errorf("%d of %d packets took the fast path", n.forwarded()-before, s.sent.Load())
			}
		})
	}
}

func TestAGreaterMTUIsFollowed(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		for _, mode := range modes {
			t.Run(string(mode), func(t *testing.T) {
				t.Parallel()
				n := newNetwork(t, lab.Plan{Mode: mode}).start("--io", io).warm()
				for _, mtu := range []int{3000, 9000} {
					run(t, n.a.Host, "ip link set dev eth0 mtu %d", mtu)
					run(t, n.b.Host, "ip link set dev eth0 mtu %d", mtu)
					ip(t, n.Hub, fmt.Sprintf("link set dev a mtu %d\nlink set dev b mtu %[1]d", mtu))
					eventually(t, patience, "a full-sized ping takes the fast path", func() bool {
						before := n.forwarded()
						_, err := try(t, n.a.Host, "ping -c 1 -W 0.2 -M do -s %d %v", mtu-28, n.b.IPv4)
						return err == nil && n.forwarded() > before
					})
					transfer(t, n.a.Host, n.b.Host, n.b.IPv4, 1<<20)
				}
				if n.out().TxBytes < 2<<20 {
					t.Error("the counters started again")
				}
			})
		}
	})
}

func TestEveryOneOfManyQueuesIsServed(t *testing.T) {
	t.Parallel()
	for _, mtu := range []int{1500, 9000} {
		t.Run(fmt.Sprint(mtu), func(t *testing.T) {
			n := newNetwork(t, lab.Plan{Mode: spec.Bridge, Veth: lab.Veth{Queues: 64, MTU: mtu}}).start("--io", "xdp", "--spare-frames", "40000").warm()
			n.startWholeStream(500, 4000, mtu-28).carries(t, 1200).arrivesWhole(t)
			transfer(t, n.b.Host, n.a.Host, n.a.IPv4, 1<<20)
			if pool := n.status().PoolBytes >> 20; mtu == 1500 && pool > 160 {
				t.Errorf("the pool takes %d MB", pool)
			}
		})
	}
}

// BenchmarkManyQueues starts a router on two ports of 64 queues. Its memory is the
// fall in what the machine has available, so it includes the kernel's.
func BenchmarkManyQueues(b *testing.B) {
	n := newNetwork(b, lab.Plan{Mode: spec.Route, Veth: lab.Veth{Queues: 64}})
	var took time.Duration
	var used int64
	for b.Loop() {
		time.Sleep(time.Second) // the kernel frees sockets lazily
		before, start := host.AvailableMemory(), time.Now()
		n.start("--io", "xdp")
		took, used = took+time.Since(start), max(used, before-host.AvailableMemory())
		n.stop()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(took.Seconds()/float64(b.N), "s/start")
	b.ReportMetric(float64(used>>20), "MB")
}

func TestXDPCopy(t *testing.T) {
	t.Parallel()
	needXDP(t)
	n := bridged(t).start("--io", "xdp-copy").warm()
	if contains(t, n.router.Output(), `io is set to \"xdp-copy\"`); n.out().IO != "xdp-copy" {
		t.Errorf("io is %s", n.out().IO)
	}
}

func TestOtherInterfacesCauseNoReload(t *testing.T) {
	t.Parallel()
	n := routed(t).start().warm()
	ip(t, n.Hub, gateways+"\nroute add 198.19.0.0/16 via 198.18.2.11")
	from, to := openTap(t, n.a), openTap(t, n.b)
	crossing := func() int {
		from.send(t, n.flows(10, "198.19.7.1")...)
		return byGateway(to.take())[1]
	}
	before := n.status()
	for range 2 {
		ip(t, n.Hub, "link add c up type veth peer name d\nlink set dev d up\naddress add 2001:db8:7::1/64 dev c nodad\nroute add 198.19.7.0/24 dev c")
		eventually(t, patience, "packets take the new route", func() bool { return crossing() == 0 })
		// The kernel removes the IPv4 route without a word.
		ip(t, n.Hub, "link set dev c down\nlink set dev c up")
		eventually(t, patience, "packets take the remaining route, by the fast path", func() bool {
			forwarded := n.forwarded()
			return crossing() == 10 && n.forwarded() == forwarded+10
		})
		ip(t, n.Hub, "link del c")
	}
	if resyncs := n.status().Resyncs - before.Resyncs; resyncs != 0 {
		t.Errorf("the routes were reloaded %d times", resyncs)
	}
}

func TestCountersNeverDecrease(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		n := routed4(t).start("--io", io).warm()
		// The driver refuses what the peer's MTU does not allow.
		run(t, n.b.Host, "ip link set dev eth0 mtu 500")
		n.startStream(1, 5000, 1000)
		n.startStream(1, 5000, 100)
		var flaps sync.WaitGroup
		var flapped atomic.Bool
		defer flaps.Wait()
		flaps.Go(func() {
			defer flapped.Store(true)
			for range 5 {
				port, err := n.Hub.LinkByName("b")
				if err := errors.Join(err, n.Hub.LinkSetDown(port), n.Hub.LinkSetUp(port)); err != nil {
					t.Error(err)
				}
				time.Sleep(100 * time.Millisecond)
			}
		})
		last := n.status()
		for end := time.Now().Add(patience); time.Now().Before(end) && (!flapped.Load() || last.Ports[1].Drops.Device == 0); {
			now := n.status()
			for i, p := range now.Ports {
				was := last.Ports[i]
				if p.TxPackets < was.TxPackets || p.KernelPackets < was.KernelPackets || p.Drops.Total() < was.Drops.Total() || p.Missed < was.Missed {
					t.Fatalf("from\n%s\nto\n%s", last.Table(), now.Table())
				}
			}
			last = now
		}
		if last.Ports[1].Drops.Device == 0 {
			t.Error("the driver refused nothing")
		}
	})
}

// Any user can bind a name in the abstract socket space, so that cannot be the lock.
func TestAnAbstractSocketDoesNotHoldAPort(t *testing.T) {
	t.Parallel()
	n := bridged(t)
	port, err := n.Hub.LinkByName("a")
	must(t, err)
	must(t, n.Hub.Do(func() error {
		listener, err := net.Listen("unix", fmt.Sprint("@weir/port/", port.Attrs().Index))
		if err == nil {
			t.Cleanup(func() { listener.Close() })
		}
		return err
	}))
	n.start().warm()
	if os.Geteuid() == 0 && !host.InUserNamespace() {
		n.stop()
		if _, err := try(t, n.Hub, "setpriv --reuid 65534 --regid 65534 --clear-groups ip tuntap add weir%d mode tap", port.Attrs().Index); err == nil {
			t.Error("an ordinary user took the lock")
		}
	}
}
