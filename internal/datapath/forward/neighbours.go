package forward

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"

	"github.com/weir-router/weir/internal/datapath/fib"
)

// NeighbourKey names a neighbour. An IPv4 address is kept in its mapped form.
type NeighbourKey struct {
	address fib.Key
	port    int
}

// KeyOn returns the key of an address on a port.
func KeyOn(port int, address netip.Addr) NeighbourKey {
	return NeighbourKey{fib.KeyOf(netip.AddrFrom16(address.As16())), port}
}

func key4(port int, address uint32) NeighbourKey {
	return NeighbourKey{fib.Key{Low: 0xffff<<32 | uint64(address)}, port}
}

// Neighbour is a host on a port's link.
type Neighbour struct {
	// state is the MAC and the two bits below, so one load serves a packet.
	state atomic.Uint64
	key   NeighbourKey
}

const (
	known = 1 << 48 // the MAC is valid
	used  = 1 << 49 // a packet has wanted it since the last TakeUse

	ready = known | used // a packet can be sent with no store to the state
)

// Set gives the neighbour a link address.
func (n *Neighbour) Set(mac MAC) { n.state.Store(uint64(mac) | known) }

// Forget makes the neighbour unresolved.
func (n *Neighbour) Forget() { n.state.Store(0) }

// TakeUse reports whether a packet has wanted the neighbour since the last call.
func (n *Neighbour) TakeUse() bool { return n.state.And(^uint64(used))&used != 0 }

// use returns the neighbour's MAC, if it is known.
func (n *Neighbour) use() (MAC, bool) {
	state := n.state.Load()
	if state&used == 0 {
		n.state.Or(used)
	}
	return MAC(state & macMask), state&known != 0
}

// Neighbours is a hash table with open addressing. One goroutine changes it,
// and any may read it.
type Neighbours struct {
	slots atomic.Pointer[[]atomic.Pointer[Neighbour]]
	seed  [2]uint64 // so that hosts on a link cannot choose colliding addresses
	taken int       // slots that are not empty
}

// removed keeps a slot's place in the probe sequence. It matches no key.
var removed = &Neighbour{key: NeighbourKey{port: -1}}

// NewNeighbours returns an empty table.
func NewNeighbours() *Neighbours {
	t := &Neighbours{seed: [2]uint64{rand.Uint64(), rand.Uint64()}}
	t.slots.Store(new(make([]atomic.Pointer[Neighbour], 64)))
	return t
}

// hash returns where the search for a key starts.
func (t *Neighbours) hash(key NeighbourKey) uint32 {
	return uint32(mix(key.address.High^t.seed[0]+uint64(key.port), key.address.Low^t.seed[1]) * goldenRatio >> 32)
}

// search returns the slot that holds key or, failing that, the empty slot where
// it belongs.
func (t *Neighbours) search(slots []atomic.Pointer[Neighbour], key NeighbourKey) (*atomic.Pointer[Neighbour], *Neighbour) {
	for i := uint64(t.hash(key)); ; i++ {
		slot := &slots[i&uint64(len(slots)-1)]
		if n := slot.Load(); n == nil || n.key == key {
			return slot, n
		}
	}
}

// Find returns a neighbour, or nil.
func (t *Neighbours) Find(key NeighbourKey) *Neighbour {
	_, n := t.search(*t.slots.Load(), key)
	return n
}

// Add returns a neighbour, adding an unresolved one if there is none.
func (t *Neighbours) Add(key NeighbourKey) *Neighbour {
	if 2*t.taken >= len(*t.slots.Load()) {
		t.rebuild()
	}
	slot, n := t.search(*t.slots.Load(), key)
	if n == nil {
		n = &Neighbour{key: key}
		slot.Store(n)
		t.taken++
	}
	return n
}

// Remove removes a neighbour, if it is there.
func (t *Neighbours) Remove(key NeighbourKey) {
	if slot, n := t.search(*t.slots.Load(), key); n != nil {
		n.Forget()
		slot.Store(removed)
	}
}

// rebuild publishes a copy that is at most a quarter full.
func (t *Neighbours) rebuild() {
	var live []*Neighbour
	old := *t.slots.Load()
	for i := range old {
		if n := old[i].Load(); n != nil && n != removed {
			live = append(live, n)
		}
	}
	slots := make([]atomic.Pointer[Neighbour], max(64, 4<<bits.Len(uint(len(live)))))
	for _, n := range live {
		slot, _ := t.search(slots, n.key)
		slot.Store(n)
	}
	t.taken = len(live)
	t.slots.Store(&slots)
}
