package tree

import (
	"slices"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet/frame"
)

// MaxMatches is how far the writer of some Matches may be ahead of their reader.
const MaxMatches = 8192

// Matches is a place in a circular table of classes, which goes beside a ring of frames from
// another worker to a tree's owner. Each end has a copy, and advances it for every frame.
// The ring orders their accesses.
type Matches struct {
	table *[MaxMatches]uint64 // a classifier's stamp and a slot
	at    uint
}

// NewMatches returns the start of a table.
func NewMatches() Matches { return Matches{table: new([MaxMatches]uint64)} }

// Advance moves past some frames.
func (m *Matches) Advance(frames int) { m.at += uint(frames) }

// Classify does for the owner, in any worker, all that needs the bytes of some frames.
// It writes their classes to m, for Admit.
func (t *Tree) Classify(frames []frame.Frame, m Matches) {
	var slots [qdisc.MaxBatch]fib.Value
	c := t.classifier.Load()
	for batch := range slices.Chunk(frames, qdisc.MaxBatch) {
		t.classify(c, batch, &slots)
		for i, s := range slots[:len(batch)] {
			m.table[(m.at+uint(i))%MaxMatches] = c.stamp | uint64(s)
		}
		m.Advance(len(batch))
	}
}

// recall copies some matches to t.slots, and reports whether all are c's work. They are not
// if a reload came between, or the frames arrived before there was a tree.
func (t *Tree) recall(c *classifier, m Matches, frames int) bool {
	slots, stamp, stale := t.slots[:frames], c.stamp, uint64(0)
	for i := range slots {
		match := m.table[(m.at+uint(i))%MaxMatches]
		slots[i], stale = fib.Value(match), stale|(match^stamp)
	}
	return stale>>32 == 0
}
