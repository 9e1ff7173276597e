package e2e

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

// packetsAtB counts what has reached b, in which a long packet is one.
func (n *network) packetsAtB() uint64 {
	link, err := n.b.LinkByName(lab.LeafDevice)
	must(n.t, err)
	return link.Attrs().Statistics.RxPackets
}

func TestLongPacketsCrossWholeWhereTheyCan(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	for name, c := range map[string]struct {
		mode        spec.Mode
		atHub, atA  string
		flags       []string
		whole, ipv4 bool
	}{
		"routed":            {mode: spec.Route, whole: true},
		"bridged":           {mode: spec.Bridge, whole: true},
		"through NAT":       {mode: spec.Route, atHub: masquerade, flags: []string{"--rate", "1gbit"}, whole: true},
		"through GRO":       {mode: spec.Route, atHub: "ethtool -K a gro on", atA: "ethtool -K eth0 tso off"},
		"from BIG TCP":      {mode: spec.Route, atA: "ip link set dev eth0 gso_max_size 300000", whole: true},
		"with no TSO":       {mode: spec.Route, atHub: "ethtool -K b tso off"},
		"with no checksums": {mode: spec.Route, atHub: masquerade + "\nethtool -K b tx off"},
		"out by XDP":        {mode: spec.Route, atHub: masquerade, flags: []string{"--io", "xdp"}},
		"at a low rate":     {mode: spec.Route, flags: []string{"--rate", "24mbit"}, ipv4: true}, // two frames take over 1 ms
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, lab.Plan{Mode: c.mode, IPv6: true})
			n.commands(n.Hub, c.atHub)
			n.commands(n.a.Host, c.atA)
			n.start(append([]string{"--io", "packet"}, c.flags...)...)
			for _, to := range []netip.Addr{n.b.IPv4, n.b.IPv6} {
				if c.ipv4 && to.Is6() {
					continue
				}
				sent, packets := n.out().TxPackets, n.packetsAtB()
				transfer(t, n.a.Host, n.b.Host, to, size)
				sent, packets = n.out().TxPackets-sent, n.packetsAtB()-packets
				// Whether GRO merges anything depends on timing.
				if whole := packets < sent*3/4; sent < size/1500 || whole != c.whole && name != "through GRO" {
					t.Errorf("%d segments left for %v, in %d packets", sent, to, packets)
				}
			}
			if link, err := n.Hub.LinkByName("b"); err != nil || link.Attrs().Statistics.TxDropped > 0 {
				t.Errorf("the port refused packets: %+v, %v", link.Attrs().Statistics, err)
			}
		})
	}
}

func TestLongUDPPacketsCrossWhole(t *testing.T) {
	t.Parallel()
	const size, segments = 1200, 20
	for _, rules := range []string{"", masquerade} {
		n := routed(t)
		n.commands(n.Hub, rules)
		n.start("--io", "packet").warm()
		receiver, err := n.b.ListenUDP(9)
		must(t, err)
		defer receiver.Close()
		must(t, receiver.SetDeadline(time.Now().Add(patience)))
		for _, to := range []netip.Addr{n.b.IPv4, n.b.IPv6} {
			transfer(t, n.a.Host, n.b.Host, to, 1) // which finds the neighbours
			sender, err := n.a.Dial(t.Context(), "udp", netip.AddrPortFrom(to, 9), func(fd int) error {
				return unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, size)
			})
			must(t, err)
			defer sender.Close()
			payload, packets := make([]byte, segments*size-7), n.packetsAtB()
			_, _ = rand.NewChaCha8([32]byte{}).Read(payload)
			_, err = sender.Write(payload)
			must(t, err)
			for i, got := 0, make([]byte, 2*size); i < segments; i++ {
				length, err := receiver.Read(got)
				if must(t, err); !bytes.Equal(got[:length], payload[i*size:min((i+1)*size, len(payload))]) {
					t.Fatalf("datagram %d to %v is wrong", i, to)
				}
			}
			if packets = n.packetsAtB() - packets; packets >= segments {
				t.Errorf("%d datagrams to %v arrived in %d packets", segments, to, packets)
			}
		}
	}
}

func TestAutoTakesAFPacketOnAVethAndSaysWhy(t *testing.T) {
	t.Parallel()
	for why, rules := range map[string]string{"peer's TSO": "", "Linux forwards, so": masquerade} {
		n := routed(t)
		n.commands(n.Hub, rules)
		contains(t, run(t, n.Hub, "%s doctor a b", binary), "the router takes AF_PACKET", why)
		if contains(t, n.start().router.Output(), why); n.out().IO != "packet" {
			t.Errorf("the io is %s", n.out().IO)
		}
	}
}
