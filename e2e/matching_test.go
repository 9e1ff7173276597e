package e2e

import (
	bin "encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

// wrapping is what comes between a frame's addresses and its IP packet.
type wrapping func(etherType, ip []byte) []byte

func plain(etherType, ip []byte) []byte { return slices.Concat(etherType, ip) }

func tagged(protocol uint16, inner wrapping) wrapping {
	return func(etherType, ip []byte) []byte {
		return slices.Concat(bin.BigEndian.AppendUint16(nil, protocol), []byte{0, 7}, inner(etherType, ip))
	}
}

func inPPPoE(_, ip []byte) []byte {
	protocol := map[byte]byte{4: 0x21, 6: 0x57}[ip[0]>>4]
	return slices.Concat(bin.BigEndian.AppendUint16([]byte{0x88, 0x64, 0x11, 0, 0, 1}, uint16(len(ip)+2)), []byte{0, protocol}, ip)
}

func inMPLS(_, ip []byte) []byte {
	return slices.Concat([]byte{0x88, 0x47}, []byte{0, 1, 0, 64}, []byte{0, 2, 1, 64}, ip)
}

func TestABridgeMatchesInsideEachEncapsulation(t *testing.T) {
	t.Parallel()
	wrappings := map[string]wrapping{
		"plain": plain, "VLAN": tagged(0x8100, plain), "QinQ": tagged(0x88a8, tagged(0x8100, plain)),
		"PPPoE": inPPPoE, "PPPoE in QinQ": tagged(0x88a8, tagged(0x8100, inPPPoE)), "MPLS": inMPLS, "MPLS in VLAN": tagged(0x8100, inMPLS),
	}
	// The far ends are in a circuit too, which a match by the wrong address would find.
	rows := []string{"far,,198.18.9.0/24,2001:db8:9::/48,0,10,", "wide,,198.19.0.0/16,2001:db8:100::/40,0,10,"}
	far := map[bool]netip.Addr{true: netip.MustParseAddr("198.18.9.9"), false: netip.MustParseAddr("2001:db8:9::9")}
	var down, up [][]byte
	for name, wrap := range wrappings {
		i := len(rows)
		rows = append(rows, fmt.Sprintf("%s,,198.19.%d.0/24,2001:db8:100:%[2]d::/64,0,10,", name, i))
		for _, own := range []netip.Addr{netip.MustParseAddr(fmt.Sprintf("198.19.%d.7", i)), netip.MustParseAddr(fmt.Sprintf("2001:db8:100:%d::7", i))} {
			frame := func(from, to netip.Addr) []byte {
				b := craft.Packet{FromMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, ToMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, From: from, To: to, TTL: 9, Payload: make([]byte, 100)}.Bytes()
				return slices.Concat(b[:12], wrap(b[12:14], b[14:]))
			}
			down = append(down, frame(far[own.Is4()], own), frame(far[own.Is4()], own))
			up = append(up, frame(own, far[own.Is4()]))
		}
	}
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		n := newISP(bridged(t)).write("", rows...).start("--io", io, "--aqm", "cake")
		a, b := openTap(t, n.a), openTap(t, n.b)
		a.send(t, down...)
		b.send(t, up...)
		for end, sent := range map[*tap][][]byte{b: down, a: up} {
			arrived := end.take()
			for _, frame := range sent {
				if !slices.ContainsFunc(arrived, func(other []byte) bool { return slices.Equal(other, frame) }) {
					t.Errorf("this frame did not cross unchanged: %x", frame)
				}
			}
		}
		for _, c := range n.circuits(status.CircuitQuery{}).Circuits {
			want := [2]uint64{4, 2}
			if wrappings[c.ID] == nil {
				want = [2]uint64{}
			}
			if got := [2]uint64{c.Down.TxPackets, c.Up.TxPackets}; got != want {
				t.Errorf("%s: %v packets down and up, not %v", c.ID, got, want)
			}
		}
	})
}

func TestARouterMatchesBothFamiliesAndBehindNAT(t *testing.T) {
	t.Parallel()
	for _, nat := range []bool{false, true} {
		t.Run(fmt.Sprint("NAT=", nat), func(t *testing.T) {
			t.Parallel()
			n := newISP(routed(t))
			if nat {
				n.masqueradeSubscribers()
			}
			n.write("", "host,,198.19.0.1,,0,10,", "net,,198.19.0.0/24,,0,10,", "six,,,2001:db8:2::/64,0,10,").start()
			for id, from := range map[string]string{"host": "198.19.0.1", "net": "198.19.0.2", "six": n.b.IPv6.String()} {
				to := n.a.IPv4
				if id == "six" {
					to = n.a.IPv6
				}
				before := n.circuit(id)
				ping := launch(t, n.b.Host, "ping", "-q", "-w", "120", "-i", "0.02", "-s", "1000", "-I", from, to.String())
				eventually(t, patience, "pings are counted both ways in "+id, func() bool {
					c := n.circuit(id)
					return c.Down.TxBytes >= before.Down.TxBytes+5000 && c.Up.TxBytes >= before.Up.TxBytes+5000
				})
				must(t, ping.Kill())
			}
		})
	}
}

func TestTheDefaultClassNamesItsBusiestAddresses(t *testing.T) {
	t.Parallel()
	n := newISP(routed(t).masqueradeSubscribers()).write("", "known,,198.19.0.1,,0,5,").start("--rate", "20mbit", "--delay", "2ms")
	n.startLoad("198.19.0.1", subscriber.Down, 1)
	n.startLoad("198.19.7.7", subscriber.Down, 8)
	n.startLoad("198.19.8.8", subscriber.Up, 2)
	eventually(t, patience, "the two that are in no circuit are the busiest", func() bool {
		s := n.circuits(status.CircuitQuery{})
		return s.Circuits[0].Down.BitsPerSecond > 0 && s.Unmatched.Down.BitsPerSecond > 0 && len(s.Busiest) >= 2 &&
			s.Busiest[0].Source.String() == "198.19.8.8" && s.Busiest[1].Destination.String() == "198.19.7.7"
	})
}
