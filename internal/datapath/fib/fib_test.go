package fib

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

type listed struct {
	prefix netip.Prefix
	Route
}

// linearSearch looks at every route.
func linearSearch(routes []listed, address netip.Addr) (value Value) {
	length, rank := -1, uint32(0)
	for _, r := range routes {
		if r.prefix.Contains(address) && (r.prefix.Bits() > length || r.prefix.Bits() == length && r.Rank < rank) {
			length, rank, value = r.prefix.Bits(), r.Rank, r.Value
		}
	}
	return value
}

// lookup goes by the batch routines for half of the addresses.
func lookup(t *Table, address netip.Addr) Value {
	key := KeyOf(address)
	var value [1]Value
	switch {
	case bits.OnesCount64(key.High^key.Low)%2 == 0:
		return t.Lookup(key)
	case address.Is4():
		// The address takes any place in a batch of eight and a few, among others that have no entry.
		var addresses [11]uint32
		var values [11]Value
		place := key.High >> 32 % 11
		addresses[place] = uint32(key.High >> 32)
		t.Lookup4s(addresses[:], values[:])
		return values[place]
	default:
		t.Lookup6([]Key{key}, value[:])
	}
	return value[0]
}

func (t *trie) linesInUse() int {
	lines := int(t.used)
	for size, nodes := range t.free {
		lines -= size * len(nodes)
	}
	return lines
}

// near returns an address a few bits away from another, so that prefixes nest.
func near(random *rand.Rand, address netip.Addr, from int) netip.Addr {
	b := address.AsSlice()
	for range random.IntN(3) {
		bit := from + random.IntN(8*len(b)-from)
		b[bit/8] ^= 0x80 >> (bit % 8)
	}
	address, _ = netip.AddrFromSlice(b)
	return address
}

var families = map[netip.Addr]func() (*Table, error){netip.MustParseAddr("198.18.77.129"): New4, netip.MustParseAddr("2001:db8:aa55::8001"): New6}

func TestAgreesWithLinearSearchUnderChurn(t *testing.T) {
	for base, newTable := range families {
		table, err := newTable()
		random := rand.New(rand.NewPCG(1, 2))
		var routes []listed
		for step := 0; (step < 4000 || len(routes) > 0) && err == nil; step++ {
			r := listed{netip.PrefixFrom(near(random, base, 8), 12+random.IntN(base.BitLen()-11)).Masked(), Route{random.Uint32N(3), Value(1 + step%(2*seeTbl24))}}
			if step%100 == 0 {
				r.prefix = netip.PrefixFrom(base, 0).Masked()
			}
			switch i := random.IntN(300); {
			case i >= len(routes) && step < 4000:
				routes, err = append(routes, r), table.Add(r.prefix, r.Route)
			case step%3 == 0:
				old := &routes[i%len(routes)]
				err = table.Replace(old.prefix, old.Route, Route{old.Rank, r.Value})
				old.Value = r.Value
			default:
				i %= len(routes)
				err = table.Remove(routes[i].prefix, routes[i].Route)
				routes = slices.Delete(routes, i, i+1)
			}
			table.Reclaim()
			for range 8 {
				if address := near(random, base, 6); lookup(table, address) != linearSearch(routes, address) || table.Len() != len(routes) {
					t.Fatalf("step %d: %v leads to %d, want %d", step, address, lookup(table, address), linearSearch(routes, address))
				}
			}
		}
		if err != nil || table.linesInUse() != 0 || table.Close() != nil {
			t.Errorf("%v; an empty table holds %d lines", err, table.linesInUse())
		}
	}
}

func TestReadersNeverSeeAGap(t *testing.T) {
	for base, newTable := range families {
		table, err := newTable()
		if err != nil || table.Add(netip.PrefixFrom(base, 16), Route{Value: 1}) != nil {
			t.Fatal(err)
		}
		var stop atomic.Bool
		var reader sync.WaitGroup
		reader.Go(func() {
			for random := rand.New(rand.NewPCG(3, 4)); !stop.Load(); {
				if value := lookup(table, near(random, base, 16)); value != 1 && value != 2 {
					t.Errorf("a look-up gave %d", value)
					return
				}
			}
		})
		for i, random := 0, rand.New(rand.NewPCG(5, 6)); i < 5000; i++ {
			p, r := netip.PrefixFrom(near(random, base, 16), 17+random.IntN(base.BitLen()-16)), Route{Value: 2}
			if table.Add(p, r) != nil || table.Remove(p, r) != nil {
				t.Error("the table is full")
			}
		}
		stop.Store(true)
		reader.Wait()
		table.Close()
	}
}

// Nodes grow to 256 runs and shrink again, and a batch's keys end at every depth.
func TestBatchesAgreeWithLinearSearchInDenseNodes(t *testing.T) {
	table, err := New6()
	if err != nil {
		t.Fatal(err)
	}
	defer table.Close()
	random := rand.New(rand.NewPCG(7, 8))
	var routes []listed
	var addresses []netip.Addr
	var keys []Key
	for _, i := range random.Perm(3 * 256) {
		b, octet := netip.MustParseAddr("2001:db8::").As16(), [...]int{4, 8, 15}[i/256]
		b[octet] = byte(i)
		address := netip.AddrFrom16(b)
		routes = append(routes, listed{netip.PrefixFrom(address, 8*octet+8), Route{Value: Value(1 + i)}})
		addresses, keys = append(addresses, address), append(keys, KeyOf(address))
	}
	values := make([]Value, len(keys))
	check := func(err error, installed []listed) {
		if table.Reclaim(); err != nil {
			t.Fatal(err)
		}
		if len(installed)%96 != 0 {
			return
		}
		table.Lookup6(keys, values)
		var fast, slow [group]Value
		some := keys[:group-len(installed)/96%group]
		table.descend(some, fast[:])
		if table.descendGo(some, slow[:]); fast != slow {
			t.Fatalf("descend made %x, and its twin %x", fast, slow)
		}
		for i, address := range addresses {
			if want := linearSearch(installed, address); values[i] != want {
				t.Fatalf("with %d routes %v leads to %d, want %d", len(installed), address, values[i], want)
			}
		}
	}
	for i, r := range routes {
		check(table.Add(r.prefix, r.Route), routes[:i+1])
	}
	for i, r := range routes {
		check(table.Remove(r.prefix, r.Route), routes[i+1:])
	}
	if table.linesInUse() != 0 {
		t.Errorf("an empty table holds %d lines", table.linesInUse())
	}
}
