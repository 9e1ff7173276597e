package e2e

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

var modes = []spec.Mode{spec.Bridge, spec.Route}

func TestTCPArrivesByteForByte(t *testing.T) {
	eachIO(t, func(t *testing.T, io string) {
		for _, mode := range modes {
			for _, veth := range []lab.Veth{{}, {Queues: 4}, {MTU: 3000}, {MTU: 9000}} {
				t.Run(fmt.Sprintf("%s/%+v", mode, veth), func(t *testing.T) {
					const size = 16 << 20
					n := newNetwork(t, lab.Plan{Mode: mode, Veth: veth, IPv6: true}).start("--io", io)
					transfer(t, n.a.Host, n.b.Host, n.b.IPv4, size)
					transfer(t, n.b.Host, n.a.Host, n.a.IPv6, size)
					for _, p := range n.status().Ports {
						if want := map[string]string{"xdp": "xdp-copy", "packet": "packet"}[io]; p.IO != want || p.TxBytes < size*99/100 {
							t.Errorf("%s sent %d bytes over %s, want the bulk over %s", p.Name, p.TxBytes, p.IO, want)
						}
					}
				})
			}
		}
	})
}

func TestIperfCrossesNativeXDP(t *testing.T) {
	for _, mode := range modes {
		for _, queues := range []int{1, 4} {
			t.Run(fmt.Sprint(mode, "/", queues), func(t *testing.T) {
				n := newNetwork(t, lab.Plan{Mode: mode, Veth: lab.Veth{Queues: queues}}).start("--io", "xdp")
				for _, direction := range []string{"", "-R"} {
					t.Logf("%.0f Mbit/s", n.startIperf(n.b.IPv4, "-n 32M -P 8 "+direction)())
				}
				for _, p := range n.status().Ports {
					if p.IO != "xdp-copy" || p.TxBytes < 8<<20 {
						t.Errorf("%s sent %d bytes over %s", p.Name, p.TxBytes, p.IO)
					}
				}
			})
		}
	}
}

// A Linux bridge has no native XDP.
func TestGenericXDP(t *testing.T) {
	n := newNetwork(t, lab.Plan{Mode: spec.Route})
	for i, leaf := range n.Leaves {
		run(t, n.Hub, "ip address flush dev %s", leaf.Port)
		run(t, n.Hub, "ip link add m%d up type bridge", i)
		run(t, n.Hub, "ip link set dev %s master m%d", leaf.Port, i)
		run(t, n.Hub, "ip address add %v/24 dev m%d", leaf.Gateway4, i)
		run(t, leaf.Host, "ethtool -K eth0 tso off")
	}
	before := run(t, n.Hub, "ethtool -k m0")
	n.startFile("", "m0", "m1", "--io", "xdp")
	transfer(t, n.a.Host, n.b.Host, n.b.IPv4, 8<<20)
	if p := n.out(); p.IO != "xdp-generic" || p.TxBytes < 8e6 {
		t.Errorf("sent %d bytes over %s", p.TxBytes, p.IO)
	}
	contains(t, n.router.Output(), "has no native XDP")
	out, _ := try(t, n.a.Host, "ping -c 1 -W 1 -t 1 %v", n.b.IPv4)
	if contains(t, out, "Time to live exceeded"); n.status().Ports[0].KernelPackets > 20 {
		t.Error("packets given to the kernel came back to the router")
	}
	contains(t, before, "generic-receive-offload: on")
	contains(t, run(t, n.Hub, "ethtool -k m0"), "generic-receive-offload: off")
	if n.stop(); run(t, n.Hub, "ethtool -k m0") != before {
		t.Error("the offloads were not put back")
	}
}

func TestShapedRate(t *testing.T) {
	for _, mbit := range []float64{1, 10, 100, 1000} {
		t.Run(fmt.Sprint(mbit), func(t *testing.T) {
			n := bridged(t).start("--rate", fmt.Sprint(mbit, "mbit"), "--aqm", "droptail", "--limit", fmt.Sprint(100+10*mbit))
			n.startIperf(n.b.IPv4, "-t 12 -P 4 -C cubic")
			eventually(t, 5*time.Second, "a queue forms", func() bool { return n.out().QueuePackets > 20 })
			measured(t, func() error {
				got := n.linkRate(2 * time.Second)
				if t.Logf("%.4f Mbit/s, %+.2f%%", got, 100*(got/mbit-1)); math.Abs(got/mbit-1) > 0.01 {
					return fmt.Errorf("%.4f Mbit/s", got)
				}
				return nil
			})
		})
	}
}

func TestDelay(t *testing.T) {
	const delay = 25 * time.Millisecond
	eachIO(t, func(t *testing.T, io string) {
		n := routed(t).start("--io", io, "--delay", delay.String()).warm()
		measured(t, func() error {
			s := n.startStream(1, 2000, 200)
			time.Sleep(500 * time.Millisecond)
			s.arrivesWhole(t)
			s.mu.Lock()
			defer s.mu.Unlock()
			slices.Sort(s.delays)
			least, median, p99 := s.delays[0], s.delays[len(s.delays)/2], s.delays[len(s.delays)*99/100]
			if t.Logf("least %v, median %v, p99 %v", least, median, p99); least < delay-time.Millisecond || median > delay+time.Millisecond {
				return fmt.Errorf("least %v, median %v", least, median)
			}
			return nil
		})
	})
}

func TestManyQueuesOnTwoWorkers(t *testing.T) {
	cpus := host.AllowedCPUs()
	if len(cpus) < 2 {
		lacking(t, "two CPUs")
	}
	n := newNetwork(t, lab.Plan{Mode: spec.Route, Veth: lab.Veth{Queues: 4}})
	n.start("--io", "xdp", "--cpus", fmt.Sprint(cpus[0], ",", cpus[1]), "--rate", "100mbit", "--aqm", "droptail", "--limit", "2000").warm()
	s := n.startStream(64, 12000, 1400)
	// The sender shares a CPU with a worker, so the queue must outlast its pauses.
	eventually(t, 10*time.Second, "a long queue", func() bool { return n.out().QueuePackets > 1000 })
	measured(t, func() error {
		n.status()
		if got := n.linkRate(time.Second); math.Abs(got-100) > 1 {
			return fmt.Errorf("%.2f Mbit/s", got)
		}
		return nil
	})
	s.stop()
	eventually(t, 3*time.Second, "every packet sent has arrived or been counted", func() bool {
		state := n.status()
		return s.sent.Load() == s.received.Load()+int64(state.Ports[1].Drops.Total()+state.Ports[0].Missed)
	})
	if s.reordered.Load() != 0 {
		t.Errorf("%d packets were reordered", s.reordered.Load())
	}
	queues := run(t, n.Hub, "ethtool -S a")
	for queue := range 4 {
		if name := fmt.Sprintf("rx_queue_%d_xdp_redirect: ", queue); !strings.Contains(queues, name) || strings.Contains(queues, name+"0\n") {
			t.Errorf("queue %d received nothing", queue)
		}
	}
}

func TestMachineStaysReachable(t *testing.T) {
	eachIO(t, func(t *testing.T, io string) {
		n := routed(t).start("--io", io, "--rate", "10mbit")
		for _, address := range []netip.Addr{n.a.Gateway4, n.a.Gateway6, n.b.Gateway4, n.b.Gateway6} {
			transfer(t, n.a.Host, n.Hub, address, 1<<20)
		}
		transfer(t, n.Hub, n.b.Host, n.b.IPv4, 1<<20)
		run(t, n.Hub, "ip address add 198.19.0.1/32 dev lo")
		run(t, n.Hub, "ip route add local 198.19.1.0/24 dev lo")
		transfer(t, n.a.Host, n.Hub, netip.MustParseAddr("198.19.0.1"), 1<<20)
		transfer(t, n.a.Host, n.Hub, netip.MustParseAddr("198.19.1.77"), 1<<20)

		n = newNetwork(t, lab.Plan{Mode: spec.Bridge, IPv6: true}).start("--io", io)
		run(t, n.Hub, "ip address add 198.18.1.99/24 dev a")
		run(t, n.Hub, "ip address add 2001:db8:1::99/64 dev a nodad")
		transfer(t, n.a.Host, n.Hub, netip.MustParseAddr("198.18.1.99"), 1<<20)
		transfer(t, n.a.Host, n.Hub, netip.MustParseAddr("2001:db8:1::99"), 1<<20)
	})
}

// BenchmarkCPU reports the router's share of a core, idle and at 10 Mbit/s of TCP.
func BenchmarkCPU(b *testing.B) {
	n := routed(b).start("--rate", "10mbit", "--delay", "10ms").warm()
	share := func() float64 {
		before, start := n.router.CPUTime(), time.Now()
		time.Sleep(5 * time.Second)
		return 100 * (n.router.CPUTime() - before).Seconds() / time.Since(start).Seconds()
	}
	b.ReportMetric(share(), "%core-idle")
	wait := n.startIperf(n.b.IPv4, "-t 6 -P 4 -C cubic")
	b.ReportMetric(share(), "%core-10mbit")
	wait()
}
