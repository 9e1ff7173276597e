package forward

import (
	"cmp"
	"math/bits"
	"unsafe"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet/frame"
)

// The stages do not skip exceptions, since a test for each packet would cost more than
// the wasted work. Whatever an exception's columns hold is therefore safe to use.

// lookUp6 finds the routes of the IPv6 packets. Each packet writes a key, and only
// theirs are kept, so no branch depends on the order of the families.
func (r *Router) lookUp6(frames []frame.Frame) {
	memory, set, n := r.memory.Base(), r.ipv6, uint64(0)
	for _, f := range frames {
		r.keys[n%vectorSize] = destinationKey6(memory.Head(f))
		set, n = set>>1, n+set&1
	}
	if int(n) == len(frames) {
		r.view.V6.Lookup6(r.keys[:n], r.routes[:])
		return
	}
	r.view.V6.Lookup6(r.keys[:n], r.values[:])
	set, n = r.ipv6, 0
	for i, route := range r.routes[:len(frames)] {
		found := r.values[n%vectorSize]
		if set&1 != 0 {
			route = found
		}
		r.routes[i], set, n = route, set>>1, n+set&1
	}
}

// filterReversePaths makes an exception of each IPv4 packet with no route back to its source.
func (r *Router) filterReversePaths(n int) {
	r.view.V4.Lookup4s(r.sources[:n], r.values[:])
	groups, wanted := r.view.Groups, uint64(anyPort)
	if r.port.RPF == Strict {
		wanted = portBit(r.in)
	}
	shared := wanted
	for _, back := range r.values[:n] {
		shared &= groups.of(back).ports
	}
	if shared != 0 { // as is usual, all have one
		return
	}
	var failed uint64
	for _, back := range r.values[:n] { // the last packet ends in bit 0
		failed *= 2
		if groups.of(back).ports&wanted == 0 {
			failed++
		}
	}
	for set := bits.Reverse64(failed) >> (vectorSize - n) & r.ipv4; set != 0; set &= set - 1 {
		r.lengths[bits.TrailingZeros64(set)] = exception
	}
}

// findAdjacenciesGo gives the packets from start up to end their routes' first adjacencies,
// and returns the further stages that any of the routes needs. It is the twin of findAdjacenciesAMD64.
func (v *vector) findAdjacenciesGo(groups *Groups, start, end int) (all needs) {
	for i := start; i < end; i++ {
		group := groups.of(v.routes[i])
		v.adjacencies[i] = &group.first
		all |= group.needs
	}
	return all
}

// absent stands for a neighbour that is not in the table. It is never resolved.
var absent = new(Neighbour)

// findNeighbours finds the destinations that are on a port's link.
func (r *Router) findNeighbours(frames []frame.Frame) {
	table := r.view.Neighbours
	if r.ipv4 != 0 {
		for set := r.guessNeighbours(table, len(frames)) & r.ipv4; set != 0; set &= set - 1 {
			i := bits.TrailingZeros64(set) % vectorSize
			if a := r.adjacencies[i]; a.Gateway == nil {
				r.onLink[i] = cmp.Or(table.Find(key4(a.Decision.Port(), r.destinations[i])), absent)
			}
		}
	}
	for set := r.ipv6; set != 0; set &= set - 1 {
		i := bits.TrailingZeros64(set) % vectorSize
		if a := r.adjacencies[i]; a.Gateway == nil {
			r.onLink[i] = cmp.Or(table.Find(NeighbourKey{destinationKey6(r.memory.Head(frames[i])), a.Decision.Port()}), absent)
		}
	}
}

// guessNeighbours gives each packet the neighbour where the search for its IPv4 destination starts,
// and returns the set of wrong guesses. So no load waits for a mispredicted branch.
func (r *Router) guessNeighbours(table *Neighbours, n int) (wrong uint64) {
	var guesses [vectorSize]*Neighbour // on the stack, where a store needs no write barrier
	slots := *table.slots.Load()
	for i, a := range r.adjacencies[:n] {
		guesses[i] = slots[int(table.hash(key4(a.Decision.Port(), r.destinations[i])))&(len(slots)-1)].Load()
	}
	for i := n - 1; i >= 0; i-- {
		guess, key := guesses[i], key4(r.adjacencies[i].Decision.Port(), r.destinations[i])
		if guess == nil {
			guess = absent
		}
		wrong *= 2
		if guess.key.address.High|(guess.key.address.Low^key.address.Low)|uint64(guess.key.port^key.port) != 0 {
			wrong++
		}
	}
	r.onLink = guesses
	return wrong
}

// rewrite forwards each packet that fits its adjacency and whose neighbour is ready.
// It returns the set of the others.
func (v *vector) rewrite(memory frame.Base, frames []frame.Frame, decisions []Decision) (exceptions uint64) {
	frames = frames[:min(len(frames), vectorSize)]
	decisions = decisions[:len(frames)]
	for i := range frames {
		a, length := v.adjacencies[i], v.lengths[i]
		if length <= a.longest {
			neighbour := a.Gateway
			if neighbour == nil {
				neighbour = v.onLink[i]
			}
			state := neighbour.state.Load()
			if state >= ready {
				h := unsafe.Pointer(memory.Head(frames[i]))
				*(*uint64)(h) = state ^ a.firstWord
				*(*uint32)(unsafe.Add(h, 8)) = uint32(a.Source >> 16)
				*(*uint64)(unsafe.Add(h, middle)) = v.middles[i]
				frames[i] = frames[i].WithLen(int(length))
				decisions[i] = a.Decision
				continue
			}
		}
		exceptions |= 1 << (uint(i) % vectorSize)
	}
	return exceptions
}

func destinationKey6(h *frame.Head) fib.Key {
	return fib.Key{High: be.Uint64(h[destination6:]), Low: be.Uint64(h[destination6+8:])}
}
