package dataplane

import (
	"errors"

	"github.com/weir-router/weir/internal/control/portstatus"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

var errNoSubscribers = errors.New("this router has no subscribers; start it with --subscribers and --subscriber-port")

// subscribers is what a description's files hold.
type subscribers struct {
	tree     *subscriber.Tree // nil if it names none
	warnings []string
}

func loadSubscribers(s spec.Router) (subscribers, error) {
	if s.Subscribers == "" {
		return subscribers{}, nil
	}
	t, err := subscriber.Load(s.Subscribers, s.Topology)
	if err != nil {
		return subscribers{}, err
	}
	return subscribers{t, portstatus.Warnings(s, t)}, nil
}

// Circuits answers a query about the subscribers, or fails if there are none. The workers
// copy their counts a few at a time, between batches of packets.
func (r *Router) Circuits(q status.CircuitQuery) (status.Subscribers, error) {
	r.changing.Lock()
	readings := r.engine.Circuits()
	r.changing.Unlock()
	if readings == nil {
		return status.Subscribers{}, errNoSubscribers
	}
	return portstatus.OfCircuits(q, readings...)
}
