package tree

import (
	"unsafe"

	"github.com/weir-router/weir/internal/datapath/qdisc"
)

// prefetchVisits fetches what the visits after the step at some place will touch.
func (t *Tree) prefetchVisits(at int) {
	t.leaves.PrefetchDepartures(t.slots[:t.picked], at)
	for i, to := qdisc.StepAt(at+qdisc.Step, t.picked); i < to; i++ {
		if s := t.slots[uint8(i)]; t.circuit(s).epoch != t.epoch() {
			t.prefetcher.Add(unsafe.Pointer(&t.meters[s]))
		}
	}
	t.prefetcher.Start()
}

// prefetchList has the first two chunks of a long list fetched, along with the next visits.
func (t *Tree) prefetchList(l *list) {
	if l.length < 4*chunk {
		return
	}
	start := l.head &^ (chunk - 1)
	next := t.chunks.entries[start].id
	for i := uint32(0); i < chunk; i += 4 { // so many fill a line
		t.prefetcher.Add(unsafe.Pointer(&t.chunks.entries[start+i]))
		t.prefetcher.Add(unsafe.Pointer(&t.chunks.entries[next+i]))
	}
}

func (t *Tree) prefetchCircuits(slots []slot) {
	for _, s := range slots {
		t.prefetcher.Add(unsafe.Pointer(t.circuit(s)))
	}
	t.prefetcher.Start()
}
