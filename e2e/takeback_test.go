package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/egress"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

const masquerade = "nft add table ip n ; add chain ip n post { type nat hook postrouting priority 100 ; } ; add rule ip n post oifname b masquerade"

func routed4(t testing.TB) *network { return newNetwork(t, lab.Plan{Mode: spec.Route}) }

// bulk keeps four TCP flows going from a host to an address of b, until the test
// ends or for a minute.
func (n *network) bulk(from *lab.Host, to netip.Addr) {
	n.t.Helper()
	listener, err := n.b.Listen(0)
	must(n.t, err)
	defer listener.Close()
	target := netip.AddrPortFrom(to, netip.MustParseAddrPort(listener.Addr().String()).Port())
	for range 4 {
		ctx, cancel := context.WithTimeout(n.t.Context(), patience)
		sender, err := from.Dial(ctx, "tcp", target, func(fd int) error {
			return errors.Join(unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno"),
				unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}))
		})
		cancel()
		must(n.t, err)
		receiver, err := listener.Accept()
		must(n.t, errors.Join(err, sender.SetDeadline(time.Now().Add(time.Minute))))
		n.t.Cleanup(func() { sender.Close(); receiver.Close() })
		// Both end with an error when they are closed.
		defer func() {
			go func() { _, _ = io.Copy(sender, rand.NewChaCha8([32]byte{})) }()
			go func() { _, _ = io.Copy(io.Discard, receiver) }()
		}()
	}
}

// shaped gives the flags for a rate with a queue that TCP keeps full.
func shaped(io string, mbit int) []string {
	return []string{"--io", io, "--rate", fmt.Sprint(mbit, "mbit"), "--aqm", "droptail", "--limit", "150"}
}

// holds checks that traffic reaches b, and no faster than a rate.
func (n *network) holds(t *testing.T, mbit float64) {
	t.Helper()
	staysUnder(t, mbit, n.bytesAt(n.b))
}

func (n *network) awaitPath(want status.Path) {
	n.t.Helper()
	eventually(n.t, patience, "the path is "+string(want), func() bool { return n.status().Path == want })
}

func (n *network) commands(h *lab.Host, lines string) {
	n.t.Helper()
	for line := range strings.Lines(lines) {
		run(n.t, h, "%s", line)
	}
}

// A setUp is a way for TCP to leave by port b. It returns the sender, the address
// that it sends to, and the router's ports.
type setUp func(n *network) (from *lab.Host, to netip.Addr, ports []string)

var plainPorts = []string{"a", "b"}

// onTop puts a device of some kind on each port, moves the address to it, and makes it the port.
func onTop(create string) setUp {
	return func(n *network) (*lab.Host, netip.Addr, []string) {
		for _, leaf := range n.Leaves {
			n.commands(n.Hub, strings.ReplaceAll("ip address flush dev PORT\n"+create+"\nip link set dev onPORT up", "PORT", leaf.Port))
			run(n.t, n.Hub, "ip address add %v/24 dev on%s", leaf.Gateway4, leaf.Port)
			must(n.t, n.Hub.Sysctl("ipv4/conf/"+leaf.Port+"/arp_ignore", "8"))
		}
		return n.a.Host, n.b.IPv4, []string{"ona", "onb"}
	}
}

const macvlan = "ip link add onPORT link PORT type macvlan"

func vxlan(n *network, h *lab.Host, local, remote netip.Addr, number int, options string) {
	n.commands(h, fmt.Sprintf("ip link add v up type vxlan id 1 local %v remote %v %s\nip address add 198.19.0.%d/24 dev v", local, remote, options, number))
}

func vxlanAcross(options string) setUp {
	return func(n *network) (*lab.Host, netip.Addr, []string) {
		vxlan(n, n.a.Host, n.a.IPv4, n.b.IPv4, 1, options)
		vxlan(n, n.b.Host, n.b.IPv4, n.a.IPv4, 2, options)
		return n.a.Host, netip.MustParseAddr("198.19.0.2"), plainPorts
	}
}

var setUps = map[string]setUp{
	"masquerade": func(n *network) (*lab.Host, netip.Addr, []string) {
		run(n.t, n.Hub, masquerade)
		run(n.t, n.b.Host, "ip route del default") // so only translated packets are answered
		return n.a.Host, n.b.IPv4, plainPorts
	},
	"own upload":      func(n *network) (*lab.Host, netip.Addr, []string) { return n.Hub, n.b.IPv4, plainPorts },
	"bridge as port":  onTop("ip link add onPORT type bridge\nip link set dev PORT master onPORT"),
	"macvlan as port": onTop(macvlan),
	"macvlan on port": func(n *network) (*lab.Host, netip.Addr, []string) {
		from, to, _ := onTop(macvlan)(n)
		return from, to, plainPorts
	},
	"vxlan across":              vxlanAcross("dstport 4789 noudpcsum"),
	"vxlan across, checksummed": vxlanAcross("dstport 8472 udpcsum"),
	"vxlan ends here": func(n *network) (*lab.Host, netip.Addr, []string) {
		vxlan(n, n.Hub, n.b.Gateway4, n.b.IPv4, 1, "dstport 4789")
		vxlan(n, n.b.Host, n.b.IPv4, n.b.Gateway4, 2, "dstport 4789")
		run(n.t, n.b.Host, "ip route add 198.18.1.0/24 via 198.19.0.1")
		return n.a.Host, netip.MustParseAddr("198.19.0.2"), plainPorts
	},
	"fragments": func(n *network) (*lab.Host, netip.Addr, []string) {
		must(n.t, n.a.Sysctl("ipv4/ip_no_pmtu_disc", "1"))
		run(n.t, n.Hub, "ip route replace 198.18.2.0/24 dev b mtu 1000")
		return n.a.Host, n.b.IPv4, plainPorts
	},
	"egress filter that passes for good": func(n *network) (*lab.Host, netip.Addr, []string) {
		needXDP(n.t)
		n.commands(n.Hub, "tc qdisc add dev b clsact\ntc filter add dev b egress u32 match u32 0 0 flowid 1:1")
		attachTCX(n, "b", ebpf.AttachTCXEgress, tcxPass)
		return n.a.Host, n.b.IPv4, plainPorts
	},
}

func TestWhateverLeavesAPortIsShaped(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		for name, setUp := range setUps {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				n := routed4(t)
				from, to, ports := setUp(n)
				n.startFile("", append(ports, shaped(io, 20)...)...)
				n.bulk(from, to)
				n.holds(t, 20)
			})
		}
	})
}

func TestPriorityTaggedFramesAreShaped(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		n := routed4(t)
		ip(t, n.Hub, "neigh add 198.18.2.11 lladdr 02:00:00:00:00:01 dev b")
		n.start(shaped(io, 1)...)
		p := craft.Packet{ToMAC: n.portMAC("a"), From: n.a.IPv4, To: netip.MustParseAddr("198.18.2.11"), TTL: 9, Payload: make([]byte, 900)}.Bytes()
		openTap(t, n.a).send(t, slices.Repeat([][]byte{slices.Insert(p, 12, 0x81, 0, 0x60, 0)}, 400)...)
		eventually(t, patience, "all 400 pass the bottleneck", func() bool { out := n.out(); return out.TxPackets+out.Waiting()+out.Drops.Overflow == 400 })
	})
}

func TestControlTrafficSurvivesAFullQueue(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		// The queue takes two minutes to send, and drops nearly all that arrives.
		n := routed4(t).start("--io", io, "--rate", "1mbit", "--aqm", "droptail", "--limit", "12000").warm()
		s := n.startStream(1, 20000, 1400)
		eventually(t, patience, "the queue overflows", func() bool { return n.out().Drops.Overflow > 0 })
		s.stop()
		bfd, err := n.Hub.Dial(t.Context(), "udp", netip.AddrPortFrom(n.b.IPv4, 3784), nil)
		must(t, err)
		defer bfd.Close()
		listener, err := n.b.ListenUDP(3784)
		must(t, err)
		defer listener.Close()
		for i := range 10 {
			run(t, n.Hub, "ip neigh flush dev b")
			_, err := bfd.Write([]byte("alive"))
			must(t, errors.Join(err, listener.SetReadDeadline(time.Now().Add(patience))))
			if _, err := listener.Read(make([]byte, 10)); err != nil {
				t.Fatalf("ARP and BFD packet %d did not go first: %v", i, err)
			}
		}
		must(t, n.router.Set("b", "rate=1gbit")) // so that it stops at once
	})
}

func TestOneKindOfExceptionStarvesNoOther(t *testing.T) {
	flood := func(t *testing.T, n *network, to string) {
		p := craft.Packet{ToMAC: n.portMAC("a"), From: n.a.IPv4, To: netip.MustParseAddr(to), TTL: 9, Payload: make([]byte, 400)}.Bytes()
		from, stopped := openTap(t, n.a), make(chan struct{})
		go func() {
			defer close(stopped)
			for end := time.Now().Add(patience); t.Context().Err() == nil && time.Now().Before(end); time.Sleep(time.Millisecond) {
				for range 25 {
					_, _ = from.file.Write(p) // the test checks that enough arrive
				}
			}
		}()
		t.Cleanup(func() { <-stopped })
		eventually(t, patience, "the flood arrives", func() bool { return n.status().Ports[0].RxPackets > 2000 })
	}
	eachIO(t, func(t *testing.T, io string) {
		t.Run("an absent host", func(t *testing.T) {
			n := routed4(t).start("--io", io, "--rate", "10mbit")
			for i := range 20 {
				run(t, n.b.Host, "ip address add 198.18.2.%d/24 dev eth0", 100+i)
			}
			flood(t, n, "198.18.2.99")
			for i := range 20 {
				run(t, n.a.Host, "ping -c 1 -w 60 198.18.2.%d", 100+i)
			}
		})
		t.Run("no route", func(t *testing.T) {
			n := routed4(t)
			run(t, n.Hub, "ip route replace 198.18.2.0/24 dev b mtu 1000")
			n.start("--io", io).warm()
			flood(t, n, "198.19.0.1")
			// Linux itself limits the errors to each source, so these come from sources of their own.
			from := openTap(t, n.a)
			for i := range 40 {
				source := netip.AddrFrom4([4]byte{198, 18, 1, byte(100 + i)})
				run(t, n.Hub, "ip neigh add %v lladdr 02:00:00:00:00:01 dev a", source)
				from.send(t, craft.Packet{ToMAC: n.portMAC("a"), From: source, To: n.b.IPv4, TTL: 9, DontFragment: true, Payload: make([]byte, 1200)}.Bytes())
			}
			eventually(t, patience, "40 errors say that the packet was too big", func() bool {
				from.mu.Lock()
				defer from.mu.Unlock()
				return byGateway(from.frames)[1] == 40
			})
		})
	})
}

func TestAQdiscOnThePortIsReported(t *testing.T) {
	t.Parallel()
	n := routed4(t)
	run(t, n.Hub, "tc qdisc add dev b root tbf rate 1mbit burst 32k limit 30000")
	contains(t, run(t, n.Hub, "%s doctor a b", binary), "the tbf qdisc on b is skipped", "fix: tc qdisc del dev b root")
	n.start()
	contains(t, n.router.Output(), "the tbf qdisc on b is skipped")
	contains(t, new(n.status()).Table(), "WARNING: the tbf qdisc on b")
}

func TestLinuxCanSendWhateverBecomesOfTheRouter(t *testing.T) {
	t.Parallel()
	hooks := map[egress.Hook]string{egress.TCX: "", egress.Root: "tc qdisc add dev b clsact\ntc filter add dev b egress u32 match u32 0 0 flowid 1:1"}
	hooks[egress.Clsact] = "tc qdisc add dev b root pfifo\ntc qdisc add dev b clsact\ntc filter add dev b egress u32 match ip dport 1 0xffff flowid 1:1"
	for hook, commands := range hooks {
		t.Run(string(hook), func(t *testing.T) {
			t.Parallel()
			n := routed4(t)
			n.commands(n.Hub, commands)
			state := func() string { return n.state() + run(t, n.Hub, "tc filter show dev b egress") }
			before := state()
			ping := func() { run(t, n.Hub, "ping -c 1 -w 60 %v", n.b.IPv4) }
			killed := n.start("--io", "xdp").router
			if ping(); n.out().FromKernel == 0 {
				t.Error("the ping was not taken back")
			}
			n.router = nil
			must(t, killed.Kill())
			_ = killed.Stop() // it reports the signal
			ping()

			n.start("--io", "xdp")
			if hook == egress.TCX {
				must(t, n.router.Signal(syscall.SIGSTOP))
				time.Sleep(egress.Lease + 100*time.Millisecond)
				ping()
				must(t, n.router.Signal(syscall.SIGCONT))
				eventually(t, patience, "what went round is counted", func() bool { return n.out().Unshaped > 0 })
			}
			if n.stop(); state() != before {
				t.Errorf("the hub went from\n%s\nto\n%s", before, state())
			}
		})
	}
}

// Without CAP_BPF, as in a user namespace, nftables does the redirect.
func TestShapedWithoutBPF(t *testing.T) {
	t.Parallel()
	n := routed4(t)
	run(t, n.Hub, masquerade)
	n.startWithout(withoutBPF, shaped("auto", 20)...)
	contains(t, run(t, n.Hub, "nft list ruleset"), "fwd to")
	n.bulk(n.a.Host, n.b.IPv4)
	n.holds(t, 20)
	killed := n.router
	n.router = nil
	must(t, killed.Kill())
	_ = killed.Stop() // it reports the signal
	run(t, n.Hub, "ping -c 1 -w 60 %v", n.b.IPv4)
}
