package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/status"
)

// startWithout starts a router that lacks some capabilities.
func (n *network) startWithout(capabilities string, flags ...string) {
	n.t.Helper()
	needTools(n.t, "setpriv")
	// A child writes it, since a file that is open for writing here when another test forks could not be run.
	wrapper, script := n.t.TempDir()+"/router", fmt.Sprintf("#!/bin/sh\nexec setpriv --bounding-set=%s %s \"$@\"", capabilities, binary)
	must(n.t, launch(n.t, n.Hub, "sh", "-c", `echo "$0" > "$1" && chmod +x "$1"`, script, wrapper).Result())
	router, err := n.Hub.StartRouter(n.t.Context(), wrapper, "", append([]string{"a", "b", "--mode", string(n.mode)}, flags...)...)
	must(n.t, err)
	n.router = router
	n.t.Cleanup(func() {
		if n.router == router {
			n.stop()
		}
	})
}

// The capabilities that a router lacks when it has the least that loads BPF, and in a container.
const leastForBPF, withoutBPF = "-sys_admin,-perfmon", "-sys_admin,-perfmon,-bpf"

func offered(s status.Share) uint64 { return s.TxPackets + s.Drops + s.QueuePackets }

// behindNAT returns an ISP with a circuit of 2 Mbit/s, whose router translates what leaves by a device.
func behindNAT(t *testing.T, device string) *isp {
	t.Helper()
	n := newISP(routed(t)).write("", "home,,198.19.0.1,2001:db8:100::1,0,2,")
	if device != "a" { // as a VLAN or PPPoE would stand between routing and the port
		n.commands(n.Hub, "ip link add name "+device+" link a up type macvlan\nip address add 198.18.1.7/32 dev "+device+"\nip address add 2001:db8:1::7/128 nodad dev "+device)
	}
	ip(t, n.Hub, fmt.Sprintf(`route add 198.18.9.9 dev %s
route add 2001:db8:9::9 dev %[1]s
neigh add 198.18.9.9 lladdr 02:00:00:00:09:09 dev %[1]s
neigh add 2001:db8:9::9 lladdr 02:00:00:00:09:09 dev %[1]s`, device))
	run(t, n.Hub, "nft add table inet nat ; add chain inet nat out { type nat hook postrouting priority 100 ; } ; add rule inet nat out oifname %s masquerade", device)
	return n
}

func (n *isp) upload(port uint16) craft.Packet {
	return craft.Packet{
		FromMAC: []byte{2, 0, 0, 0, 0, 1}, ToMAC: n.portMAC("b"), From: netip.MustParseAddr("198.19.0.1"), To: netip.MustParseAddr("198.18.9.9"),
		TTL: 9, FromPort: 5000, ToPort: port, Payload: make([]byte, 100),
	}
}

func TestAPlanHoldsWhateverIsSentThroughNAT(t *testing.T) {
	t.Parallel()
	needXDP(t)
	for name, c := range map[string]struct {
		device, lacks, commands string
		ipv6                    bool
	}{
		"straight out":      {device: "a", lacks: leastForBPF, ipv6: true},
		"by a device on it": {device: "top", lacks: leastForBPF, ipv6: true},
		"without BPF":       {device: "a", lacks: withoutBPF},
		"past tc filters": {device: "a", lacks: leastForBPF, commands: "tc qdisc add dev a clsact\ntc filter add dev a egress u32 match u32 0 0 flowid 1:1\n" +
			"tc qdisc add dev b clsact\ntc filter add dev b ingress u32 match u32 0 0 flowid 1:1"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := behindNAT(t, c.device)
			n.commands(n.Hub, c.commands)
			run(t, n.Hub, "nft add chain inet nat marks { type filter hook prerouting priority 0 ; } ; add rule inet nat marks meta mark set 7")
			run(t, n.Hub, "nft add chain inet nat check { type filter hook postrouting priority 200 ; } ; add rule inet nat check iifname b meta mark != 7 drop")
			n.startWithout(c.lacks, "--rate", "1gbit", "--subscribers", n.devices, "--subscriber-port", "b")
			from, to, want := openTap(t, n.b), openTap(t, n.a), uint64(0)
			send := func(what string, leaving int, packets ...craft.Packet) {
				for _, p := range packets {
					from.send(t, p.Bytes())
				}
				want += uint64(leaving)
				eventually(t, patience/4, what+" count in the circuit", func() bool { return offered(n.circuit("home").Up) == want })
			}

			bgp, ldp := n.upload(179), n.upload(646)
			bgp.TCP, ldp.TCP = true, true
			send("packets to the ports of BGP, LDP and BFD", 3, bgp, ldp, n.upload(3784))
			var short []craft.Packet
			for port := range uint16(20) {
				short = append(short, n.upload(1000+port))
			}
			send("flows of one packet", len(short), short...)
			if c.ipv6 {
				six := n.upload(3784)
				six.From, six.To = netip.MustParseAddr("2001:db8:100::1"), netip.MustParseAddr("2001:db8:9::9")
				send("translated IPv6 packets", 1, six)
			}
			// Linux puts these together to translate them, and cuts them up again.
			caller, err := n.b.Dial(t.Context(), "udp", netip.MustParseAddrPort("198.18.9.9:9"), func(fd int) error {
				return unix.Bind(fd, &unix.SockaddrInet4{Addr: n.upload(0).From.As4()})
			})
			must(t, err)
			defer caller.Close()
			_, err = caller.Write(make([]byte, 5000))
			must(t, err)
			send("the subscriber's fragments", 4)
			run(t, n.Hub, "ip route replace 198.18.9.9 dev %s mtu lock 600", c.device)
			long := n.upload(9)
			long.Payload = make([]byte, 1400)
			send("fragments that Linux makes", 3, long)

			mac := n.portMAC(c.device)
			eventually(t, patience, "they all arrive, from the right MAC", func() bool {
				to.mu.Lock()
				defer to.mu.Unlock()
				return uint64(len(slices.DeleteFunc(slices.Clone(to.frames), func(f []byte) bool { return f[0] != 2 || f[5] != 9 || !slices.Equal(f[6:12], mac) }))) == want
			})
		})
	}
}

func TestEveryConnectionBehindNATIsHeld(t *testing.T) {
	t.Parallel()
	n := behindNAT(t, "a").start()
	from, p := openTap(t, n.b), n.upload(0)
	p.Payload = nil
	const connections, batch = 200_000, 1000 // a batch fits in any ring
	for sent := 0; sent < connections; {
		for range min(batch, connections-sent) {
			p.FromPort, p.ToPort = uint16(1024+sent%50000), uint16(1024+sent/50000)
			_, err := from.file.Write(p.Bytes())
			must(t, err)
			sent++
		}
		eventually(t, patience, "Linux has forwarded them", func() bool { return n.status().Ports[0].FromKernel >= uint64(sent) })
	}
	eventually(t, patience/4, "every packet counts in the circuit", func() bool { return offered(n.circuit("home").Up) == connections })
	if warnings := n.status().Warnings; len(warnings) > 0 {
		t.Error(warnings)
	}
}

func TestATranslatedPacketIsNotTheMachinesOwn(t *testing.T) {
	t.Parallel()
	for _, lacks := range []string{leastForBPF, withoutBPF} {
		t.Run(lacks, func(t *testing.T) {
			t.Parallel()
			n := routed4(t)
			ip(t, n.Hub, "neigh add 198.18.2.11 lladdr 02:00:00:00:00:01 dev b")
			run(t, n.Hub, masquerade)
			n.startWithout(lacks, "--rate", "1kbit", "--aqm", "droptail", "--limit", "1")
			// The link takes eight seconds for each. Control traffic would wait in a queue of its own, and not overflow.
			p := craft.Packet{FromMAC: []byte{2, 0, 0, 0, 0, 1}, ToMAC: n.portMAC("a"), From: n.a.IPv4, To: netip.MustParseAddr("198.18.2.11"), TTL: 9, FromPort: 5000, ToPort: 3784, Payload: make([]byte, 1000)}
			openTap(t, n.a).send(t, slices.Repeat([][]byte{p.Bytes()}, 3)...)
			eventually(t, patience, "Linux has forwarded them", func() bool { return n.out().FromKernel == 3 })
			if out := n.out(); out.Drops.Overflow == 0 {
				t.Errorf("%d packets wait for a queue of one", out.Waiting())
			}
			must(t, n.router.Set("b", "rate=1gbit")) // so that it stops at once
		})
	}
}

func TestARPCrossesAFullBridge(t *testing.T) {
	t.Parallel()
	// The scan's queue takes over a minute to send.
	n := newISP(bridged(t)).write("", "home,,198.19.0.1,,0,1,").start("--rate", "1mbit", "--aqm", "droptail", "--limit", "8000")
	from, p := openTap(t, n.a), craft.Packet{FromMAC: []byte{2, 0, 0, 0, 0, 1}, ToMAC: []byte{2, 0, 0, 0, 0, 2}, From: n.a.IPv4, TTL: 9, Payload: make([]byte, 1400)}
	eventually(t, patience, "the queue overflows", func() bool {
		for host := range byte(250) {
			p.To = netip.AddrFrom4([4]byte{198, 19, 7, host})
			from.send(t, p.Bytes())
		}
		return n.out().Drops.Overflow > 0
	})
	ahead := n.out()
	for range 10 {
		run(t, n.a.Host, "ip neigh flush all")
		run(t, n.a.Host, "ip neigh replace %v dev eth0 nud none use", n.b.IPv4)
		eventually(t, patience, "ARP is answered", func() bool { return strings.Contains(run(t, n.a.Host, "ip neigh show %v", n.b.IPv4), "lladdr") })
	}
	if sent := n.out().TxPackets - ahead.TxPackets; sent >= ahead.Waiting() {
		t.Errorf("ARP waited for all %d packets of the scan", ahead.Waiting())
	}
	must(t, n.router.Set("b", "rate=1gbit")) // so that it stops at once
}
