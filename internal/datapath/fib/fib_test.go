package fib

import (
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
	bits, rank := -1, uint32(0)
	for _, r := range routes {
		if r.prefix.Contains(address) && (r.prefix.Bits() > bits || r.prefix.Bits() == bits && r.Rank < rank) {
			bits, rank, value = r.prefix.Bits(), r.Rank, r.Value
		}
	}
	return value
}

func lookup(t *Table, address netip.Addr) Value {
	if address.Is4() {
		key := uint32(KeyOf(address).High >> 32)
		if value, found := t.Root4().Lookup(key, t.DefaultRoute()); found && key%2 == 0 { // half go each way
			return value
		}
		return t.Lookup4(key)
	}
	var value [1]Value
	t.Lookup6([]Key{KeyOf(address)}, value[:])
	return value[0]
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
			r := listed{netip.PrefixFrom(near(random, base, 8), 12+random.IntN(base.BitLen()-11)).Masked(), Route{random.Uint32N(3), Value(1 + step%(2*SeeTbl24))}}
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
		if err != nil || len(table.free) != int(table.used) || table.Close() != nil {
			t.Errorf("%v; an empty table holds %d nodes", err, int(table.used)-len(table.free))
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
