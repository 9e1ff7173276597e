package conntrack

import (
	"maps"
	"net/netip"
	"testing"

	"github.com/mdlayher/netlink"

	"github.com/weir-router/weir/internal/packet"
)

// message encodes a connection from its original and its reply direction, each a
// source and a destination.
func message(t *testing.T, ends [4]string) []byte {
	all := netlink.NewAttributeEncoder()
	for i, tuple := range []uint16{tupleOriginal, tupleReply} {
		from, to := netip.MustParseAddrPort(ends[2*i]), netip.MustParseAddrPort(ends[2*i+1])
		all.Nested(tuple, func(e *netlink.AttributeEncoder) error {
			e.Nested(tupleIP, func(e *netlink.AttributeEncoder) error {
				first := map[bool]uint16{true: source4, false: source6}[from.Addr().Is4()]
				e.Bytes(first, from.Addr().AsSlice())
				e.Bytes(first+1, to.Addr().AsSlice())
				return nil
			})
			e.Nested(tupleProtocol, func(e *netlink.AttributeEncoder) error {
				e.Uint8(protocolNumber, packet.TCP)
				e.Bytes(sourcePort, []byte{byte(from.Port() >> 8), byte(from.Port())})
				e.Bytes(destinationPort, []byte{byte(to.Port() >> 8), byte(to.Port())})
				return nil
			})
			return nil
		})
	}
	encoded, err := all.Encode()
	if err != nil {
		t.Fatal(err)
	}
	return append(make([]byte, headerSize), encoded...)
}

func TestTranslations(t *testing.T) {
	const inside, outside, peer = "198.18.1.2:4000", "198.18.2.1:5000", "198.18.2.2:443"
	const inside6, outside6, peer6 = "[2001:db8:1::2]:4000", "[2001:db8:2::1]:5000", "[2001:db8:2::2]:443"
	leaves := func(host, from, to string) map[packet.Tuple]uint32 {
		h, f, d := netip.MustParseAddrPort(host), netip.MustParseAddrPort(from), netip.MustParseAddrPort(to)
		return map[packet.Tuple]uint32{packet.NewTuple(f.Addr().AsSlice(), d.Addr().AsSlice(), packet.TCP, f.Port(), d.Port()): packet.HostID(h.Addr().AsSlice())}
	}
	for name, c := range map[string]struct {
		ends [4]string
		want map[packet.Tuple]uint32
	}{
		"routed":           {[4]string{inside, peer, peer, inside}, nil},
		"masqueraded":      {[4]string{inside, peer, peer, outside}, leaves(inside, outside, peer)},
		"masqueraded IPv6": {[4]string{inside6, peer6, peer6, outside6}, leaves(inside6, outside6, peer6)},
		"a forwarded port": {[4]string{peer, outside, inside, peer}, leaves(inside, outside, peer)},
	} {
		whole := message(t, c.ends)
		if got := maps.Collect(translations(whole)); !maps.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
		for size := range whole {
			if got := maps.Collect(translations(whole[:size])); len(got) > 0 {
				t.Errorf("%s: the first %d bytes gave %v", name, size, got)
			}
		}
	}
}
