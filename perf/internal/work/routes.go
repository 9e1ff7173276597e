package work

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
)

// Rough shares of each prefix length in the Internet's tables, per thousand.
var (
	lengths4 = map[int]int{12: 1, 14: 1, 15: 2, 16: 14, 17: 9, 18: 14, 19: 26, 20: 46, 21: 54, 22: 115, 23: 106, 24: 610, 28: 1, 32: 1}
	lengths6 = map[int]int{29: 22, 32: 110, 33: 18, 34: 16, 35: 8, 36: 40, 38: 12, 40: 100, 42: 15, 44: 100, 45: 16, 46: 28, 47: 38, 48: 470, 56: 3, 64: 4}
)

// Prefixes returns n distinct prefixes with a realistic mix of lengths. IPv6
// ones cluster in allocations, as real ones do.
func Prefixes(n int, ipv6 bool) []netip.Prefix {
	random, shares := rand.New(rand.NewPCG(4, 6)), lengths4
	if ipv6 {
		shares = lengths6
	}
	var lengths []int
	for length := range 129 {
		for range shares[length] {
			lengths = append(lengths, length)
		}
	}
	seen, prefixes := make(map[netip.Prefix]bool, n), make([]netip.Prefix, 0, n)
	for len(prefixes) < n {
		var b [16]byte
		address := netip.AddrFrom4([4]byte{byte(1 + random.IntN(223)), byte(random.Uint32()), byte(random.Uint32()), byte(random.Uint32())})
		if first := address.As4()[0]; first == 127 || first == 198 {
			continue
		}
		if ipv6 {
			allocation := 0x24000000 + random.Uint64N(40000)*0x9e3779b1%0x09000000
			binary.BigEndian.PutUint64(b[:], allocation<<32|uint64(random.Uint32()))
			address = netip.AddrFrom16(b)
		}
		if p := netip.PrefixFrom(address, lengths[random.IntN(len(lengths))]).Masked(); !seen[p] {
			seen[p], prefixes = true, append(prefixes, p)
		}
	}
	return prefixes
}
