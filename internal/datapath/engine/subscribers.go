package engine

import (
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/stage"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/subscriber"
)

// layOut returns the layout of t, or nil if t is.
func (e *Engine) layOut(t *subscriber.Tree) (*tree.Layout, error) {
	if t == nil {
		return nil, nil
	}
	return tree.NewLayout(t, e.layout)
}

// subscribersOf returns a stage's view of a layout.
func subscribersOf(s stage.Stage, l *tree.Layout) bottleneck.Subscribers {
	if !s.Circuits {
		return bottleneck.Subscribers{}
	}
	return bottleneck.Subscribers{Layout: l, Direction: s.Direction, Share: s.Share, Given: s.Given()}
}

// Circuits reads each stage's tree, or returns nil if there are no subscribers.
func (e *Engine) Circuits() (readings []*tree.Reading) {
	for i := range e.ports {
		p := &e.ports[i]
		if p.Tree() == nil || !p.Tree().HasSubscribers() {
			continue
		}
		r := p.Tree().Read(p.owner.call)
		for other := 1; other < len(p.shards); other++ {
			r.Add(p.shards[other].Tree().Read(e.ranked(i, rank(other)).call))
		}
		if p.stage.Shared && p.stage.Direction == subscriber.Up {
			leaveOutSent(r)
		}
		readings = append(readings, r)
	}
	return readings
}

// leaveOutSent keeps only the drops, marks and waiting of a tree whose packets go on to others, which count them.
func leaveOutSent(r *tree.Reading) {
	waiting := func(c tree.Counts) tree.Counts {
		c.Packets, c.Bytes, c.BitsPerSecond, c.RecentPackets = 0, 0, 0, 0
		return c
	}
	for _, all := range [][]tree.Counts{r.Circuits, r.Nodes} {
		for i, c := range all {
			all[i] = waiting(c)
		}
	}
	r.Unmatched, r.Busiest = waiting(r.Unmatched), nil
}
