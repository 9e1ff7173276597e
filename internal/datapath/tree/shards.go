package tree

import (
	"math"
	"sync/atomic"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/spec"
)

// Several workers can serve the circuits of a fast port. Each has a tree of its own, a shard, and
// gets the packets for some of the root's children. So shards share only the port's rate and its
// buffer. A shard books the port's time in slices, which are as long as its part of the weights
// that wait, and spends each from its start.

const (
	// MostShards is the most workers that serve one port's circuits.
	MostShards = 4
	// groups is a multiple of every number of shards.
	groups = 12
	// leastSharded is a rate that one worker can serve unless the packets are short.
	leastSharded = 2500 * aqm.Mbit
	// bookingPeriod is the sum of the slices of all the shards, in one band.
	bookingPeriod = millisecond / 2
	// yielding divides the slices of the excess band while a minimum waits for its own.
	yielding = 64
)

// Shardable reports whether a port is fast enough for shards, and does nothing that needs all its packets in one place.
func Shardable(s spec.Bottleneck) bool {
	return s.Rate >= leastSharded && s.Trace == nil && s.Delay == 0 && s.DeviceQueue == 0 && !s.Ingress && s.Impairments == spec.Impairments{}
}

// Shards is what the trees of one port share.
type Shards struct {
	_      cacheline.Pad
	booked atomic.Int64 // the instant up to which the port's time is taken
	each   [MostShards]struct {
		_       cacheline.Pad
		weights [2]atomic.Uint64 // that wait at its root, by band
		packets atomic.Int64
	}
	_ cacheline.Pad
}

// shard is a tree's place among some Shards. In the zero value it is alone.
type shard struct {
	of    *Shards
	index int
	stamp uint32 // the same for all, so that each takes what another has classified
}

// Split returns a description of the subscribers for each of n shards.
func (s *Shards) Split(who Subscribers, n int) []Subscribers {
	all, stamp := make([]Subscribers, n), classifiers.Add(1)
	for i := range all {
		if all[i] = who; n > 1 && who.Layout != nil {
			all[i].shard = shard{s, i, stamp}
		}
	}
	return all
}

// division says which shard has each circuit.
type division struct {
	groupOf   []uint8               // by slot
	shardsFor [MostShards + 1]uint8 // by the number of workers; 0 stands for 1
}

// planShards gives each circuit the group of its ancestor below the root. A number of shards is
// used only if it leaves none with over three quarters of the circuits.
func (p *plan) planShards() {
	if p.shard.of == nil || !Shardable(p.Port) {
		return
	}
	var circuits [groups]int
	p.sharing, p.groupOf = p.shard, make([]uint8, len(p.leaves))
	for _, s := range p.Layout.circuits[:len(p.Layout.circuits)-len(p.Layout.spare())] {
		top := s
		for at := p.leaves[s].parent; at != rootSlot; at = p.nodes[at].parent {
			top = at
		}
		p.groupOf[s] = uint8(top % groups)
		circuits[top%groups]++
	}
	for n := 2; n <= MostShards; n++ {
		var each [MostShards]int
		all, most := 0, 0
		for group, count := range circuits {
			each[group%n] += count
			all, most = all+count, max(most, each[group%n])
		}
		if p.shardsFor[n] = p.shardsFor[n-1]; 4*most <= 3*all {
			p.shardsFor[n] = uint8(n)
		}
	}
}

// Shards returns how many of some workers, up to MostShards, should serve the port. Any worker may call it.
func (t *Tree) Shards(workers int) int {
	if t == nil {
		return 1
	}
	return max(int(t.classifier.Load().shardsFor[workers]), 1)
}

// lease is a shard's latest slice in one band.
type lease struct {
	from   instant
	credit int  // the bytes that are left of it
	waited bool // packets were left waiting in the band
}

// leased returns how many bytes the other shards let this one send now in a band.
func (t *Tree) leased(b band) int {
	if t.sharing.of == nil {
		return math.MaxInt
	}
	l := &t.leases[b%2]
	if l.credit <= 0 && l.from <= t.now {
		t.book(l, b)
	}
	if l.from > t.now {
		return 0
	}
	return l.credit
}

// spend takes a cost out of a lease.
func (t *Tree) spend(b band, cost int) {
	if t.sharing.of != nil {
		t.leases[b%2].credit -= cost
	}
}

// book takes the next slice of the port's time. A debt is repaid a slice at a time, or it would
// buy a greater share. Time that has gone by unused is for whoever asks first.
func (t *Tree) book(l *lease, b band) {
	root, shards := &t.nodes[rootSlot], t.sharing.of
	mine := max(root.rounds[b%2].weights, 1)
	slice, floor := instant(float64(bookingPeriod)*float64(mine)/float64(mine+t.elsewhere(b))), t.now-t.burst
	if b == excess && root.rounds[guaranteed].weights+t.elsewhere(guaranteed) > 0 {
		slice /= yielding
	}
	if l.waited {
		floor = t.now - t.catchUp
	}
	for {
		booked := shards.booked.Load()
		from := max(instant(booked), floor)
		bytes := root.max.within(max(slice, min(t.now-from, qdisc.MaxBatch*root.max.of(qdisc.FullFrame))), math.MaxInt32)
		if shards.booked.CompareAndSwap(booked, int64(from+root.max.of(bytes))) {
			l.from, l.credit = from, l.credit+bytes
			return
		}
	}
}

// elsewhere returns the weights that wait in a band at the other shards' roots.
func (t *Tree) elsewhere(b band) (weights uint64) {
	for i := 0; i < MostShards && t.sharing.of != nil; i++ {
		if i != t.sharing.index {
			weights += t.sharing.of.each[i].weights[b%2].Load()
		}
	}
	return weights
}

// shareBuffer leaves this shard the part of the buffer that the others do not use.
func (t *Tree) shareBuffer() {
	t.leaves.Buffer = t.buffer
	for i := range t.sharing.of.each {
		if i != t.sharing.index {
			t.leaves.Buffer -= int(t.sharing.of.each[i].packets.Load())
		}
	}
	t.sharing.of.each[t.sharing.index].packets.Store(int64(t.Len()))
}

// publish tells the other shards what waits here.
func (t *Tree) publish() {
	if t.sharing.of == nil {
		return
	}
	own := &t.sharing.of.each[t.sharing.index]
	own.packets.Store(int64(t.Len()))
	for b := range own.weights {
		waiting := t.nodes[rootSlot].rounds[b].weights * uint64(min(t.Len(), 1))
		own.weights[b].Store(waiting)
		t.leases[b].waited = waiting > 0
	}
}
