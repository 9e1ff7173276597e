package engine

import (
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// layOut returns the layout of t, or nil if t is.
func (e *Engine) layOut(t *subscriber.Tree) (*tree.Layout, error) {
	if t == nil {
		return nil, nil
	}
	return tree.NewLayout(t, e.layout)
}

// subscribersOf returns a port's view of a layout. What leaves by the subscriber port
// goes down. Each other port has a tree of its own for the way up.
func subscribersOf(s spec.Router, port int, l *tree.Layout) bottleneck.Subscribers {
	if l == nil {
		return bottleneck.Subscribers{}
	}
	who := bottleneck.Subscribers{Layout: l, Direction: subscriber.Up, Share: s.Share, Given: s.Ports[port].Given()}
	if s.Ports[port].Name == s.SubscriberPort {
		who.Direction = subscriber.Down
	}
	return who
}

// Circuits reads each port's tree, or returns nil if there are no subscribers.
func (e *Engine) Circuits() (readings []*tree.Reading) {
	for i := range e.ports {
		if p := &e.ports[i]; p.Tree() != nil && p.Tree().HasSubscribers() {
			readings = append(readings, p.Tree().Read(p.owner.call))
		}
	}
	return readings
}
