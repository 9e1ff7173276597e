package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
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
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		for _, mode := range modes {
			for _, veth := range []lab.Veth{{}, {Queues: 4}, {MTU: 3000}, {MTU: 9000}} {
				t.Run(fmt.Sprintf("%s/%+v", mode, veth), func(t *testing.T) {
					t.Parallel()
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
	t.Parallel()
	for _, mode := range modes {
		for _, queues := range []int{1, 4} {
			t.Run(fmt.Sprint(mode, "/", queues), func(t *testing.T) {
				t.Parallel()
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
	t.Parallel()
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
	punted := n.status().Ports[0].KernelPackets
	out, _ := try(t, n.a.Host, "ping -c 1 -W 60 -t 1 %v", n.b.IPv4)
	if contains(t, out, "Time to live exceeded"); n.status().Ports[0].KernelPackets > punted+20 {
		t.Error("packets given to the kernel came back to the router")
	}
	contains(t, before, "generic-receive-offload: on")
	contains(t, run(t, n.Hub, "ethtool -k m0"), "generic-receive-offload: off")
	if n.stop(); run(t, n.Hub, "ethtool -k m0") != before {
		t.Error("the offloads were not put back")
	}
}

// A queue that was filled beforehand drains no faster than the rate, and no slower
// than the rate in the time that the worker was let run.
func TestShapedRate(t *testing.T) {
	t.Parallel()
	for setting, c := range map[string]struct {
		size int
		pps  float64
	}{
		"rate=1mbit": {250, 500}, "rate=10mbit": {1250, 1000}, "rate=100mbit": {1250, 10_000}, "trace=trace": {1514, 2000},
	} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			n := bridged(t).pinNeighbours().start("--rate", "1kbit", "--aqm", "droptail", "--limit", fmt.Sprint(c.pps))
			s := n.startStream(1, 10*int(c.pps), c.size-42)
			eventually(t, patience, "the queue fills", func() bool { return n.out().Drops.Overflow > 0 })
			s.stop()
			eventually(t, patience, "the last packet arrives", func() bool { in := n.status().Ports[0]; return int64(in.RxPackets+in.Missed) >= s.sent.Load() })

			set := exec.Command(binary, "set", "b", setting, "--control", n.router.Control)
			set.Dir = t.TempDir() // which is not the router's
			must(t, os.WriteFile(set.Dir+"/trace", []byte("1\n1\n2\n2\n2\n2\n4\n4\n"), 0o600))
			full, earliest := n.out(), time.Now()
			must(t, set.Run())
			latest := time.Now()
			eventually(t, patience, "the queue drains", func() bool {
				least := time.Since(latest).Seconds()
				n.status() // so that the worker has made a pass since, and counted any stall
				p := n.out()
				most, sent := time.Since(earliest).Seconds(), float64(full.QueuePackets-p.QueuePackets)
				least -= p.LateSeconds - full.LateSeconds
				if slack := 3 + c.pps*0.004; sent > c.pps*most+slack || p.QueuePackets > 0 && sent < c.pps*least-slack {
					t.Fatalf("%.0f packets left in %.4f to %.4f s, at a rate of %g a second", sent, least, most, c.pps)
				}
				return p.QueuePackets == 0
			})
			eventually(t, patience, "all that was sent arrives", func() bool { p := n.out(); return p.Waiting() == 0 && p.TxPackets == uint64(s.received.Load()) })
		})
	}
}

func TestDelay(t *testing.T) {
	t.Parallel()
	const delay = 25 * time.Millisecond
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		n := routed(t).start("--io", io, "--delay", delay.String()).warm()
		// The packets are far apart, so that only its timer wakes the worker. A stall makes some
		// late, and one between reading the clock and the ring makes a packet early.
		s := n.startWholeStream(1, 100, 200).carries(t, 50)
		var delays []time.Duration
		eventually(t, patience, "ten packets are within a millisecond of the delay", func() bool {
			s.mu.Lock()
			defer s.mu.Unlock()
			delays = slices.Sorted(slices.Values(s.delays))
			timely, _ := slices.BinarySearch(delays, delay+time.Millisecond)
			return timely >= 10
		})
		if s.arrivesWhole(t); delays[4] < delay-time.Millisecond {
			t.Errorf("the shortest delays are %v", delays[:5])
		}
	})
}

func TestManyQueuesOnTwoWorkers(t *testing.T) {
	t.Parallel()
	cpus := host.AllowedCPUs()
	if len(cpus) < 2 {
		lacking(t, "two CPUs")
	}
	n := newNetwork(t, lab.Plan{Mode: spec.Route, Veth: lab.Veth{Queues: 4}})
	n.start("--io", "xdp", "--cpus", fmt.Sprint(cpus[0], ",", cpus[1]), "--rate", "10mbit", "--aqm", "droptail", "--limit", "200").warm()
	s := n.startStream(64, 12000, 1400)
	eventually(t, patience, "the queue overflows", func() bool { return n.out().Drops.Overflow > 0 })
	staysUnder(t, 10, n.bytesAt(n.b))
	s.stop()
	eventually(t, patience, "every packet sent has arrived or been counted", func() bool {
		state := n.status()
		in, out := state.Ports[0], state.Ports[1]
		others := int64(out.Drops.Total()+in.Missed) - (s.sent.Load() - s.received.Load())
		return others >= 0 && others <= int64(out.FromKernel) // the full queue also drops what Linux sends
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
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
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
