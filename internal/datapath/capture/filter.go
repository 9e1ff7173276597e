package capture

import (
	"net/netip"
	"slices"

	"github.com/weir-router/weir/internal/packet"
)

// Filter passes the packets from or to some prefixes. A nil one passes all.
type Filter struct {
	prefixes []netip.Prefix // in order, and none inside another
}

// NewFilter returns the filter of some masked prefixes.
func NewFilter(prefixes []netip.Prefix) *Filter {
	f := new(Filter)
	for _, p := range slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare) {
		if n := len(f.prefixes); n == 0 || !f.prefixes[n-1].Overlaps(p) {
			f.prefixes = append(f.prefixes, p)
		}
	}
	return f
}

// Passes reports whether a frame is wanted.
func (f *Filter) Passes(frame []byte) bool {
	if f == nil {
		return true
	}
	ip := packet.FindIP(frame)
	return ip != nil && (f.has(ip.Source()) || f.has(ip.Destination()))
}

func (f *Filter) has(bytes []byte) bool {
	address, _ := netip.AddrFromSlice(bytes)
	i, found := slices.BinarySearchFunc(f.prefixes, address, func(p netip.Prefix, a netip.Addr) int { return p.Addr().Compare(a) })
	return found || i > 0 && f.prefixes[i-1].Contains(address)
}
