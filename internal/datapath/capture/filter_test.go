package capture

import (
	"net/netip"
	"testing"

	"github.com/weir-router/weir/internal/nettest/craft"
)

func TestAFilterPassesBothDirectionsOfItsPrefixes(t *testing.T) {
	var prefixes []netip.Prefix
	for _, text := range []string{"2001:db8:1::/48", "198.18.1.7/32", "198.18.1.0/32", "198.18.1.0/24", "198.18.0.9/32"} {
		prefixes = append(prefixes, netip.MustParsePrefix(text))
	}
	f := NewFilter(prefixes)
	for text, want := range map[string]bool{
		"198.18.1.0": true, "198.18.1.200": true, "198.18.0.9": true, "2001:db8:1::5": true,
		"198.18.0.8": false, "198.18.0.10": false, "198.18.2.0": false, "2001:db8::5": false,
	} {
		near, far := netip.MustParseAddr(text), netip.MustParseAddr("198.19.0.1")
		if near.Is6() {
			far = netip.MustParseAddr("2001:db8:ff::1")
		}
		down, up := craft.Packet{From: far, To: near}.Bytes(), craft.Packet{From: near, To: far}.Bytes()
		if f.Passes(down) != want || f.Passes(up) != want {
			t.Errorf("%v should pass: %t", near, want)
		}
		if n := testing.AllocsPerRun(10, func() { f.Passes(up) }); n > 0 {
			t.Errorf("%v allocations", n)
		}
	}
}
