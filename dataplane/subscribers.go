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
	loaded   subscriber.Loaded
	tree     *subscriber.Tree // as it is enforced; nil if the description names no files
	warnings []string
}

// loadSubscribers is for a router that starts.
func loadSubscribers(s spec.Router) (subscribers, error) {
	loaded, err := subscriber.Start(s)
	if err != nil {
		return subscribers{}, err
	}
	return subscribers{tree: loaded.Tree.Enforced(s)}.with(s, loaded.Save(s)), nil
}

// with returns the same tree with another account of its files.
func (in subscribers) with(s spec.Router, loaded subscriber.Loaded) subscribers {
	in.loaded, in.warnings = loaded, nil
	if loaded.Tree != nil {
		in.warnings = append(portstatus.Warnings(s, loaded.Tree), loaded.Warnings()...)
	}
	return in
}

// nextSubscribers returns what is to be in force under s. The tree stays the same
// pointer if it can, so that the engine leaves it alone. The caller holds r.changing.
func (r *Router) nextSubscribers(s spec.Router, loaded subscriber.Loaded) subscribers {
	next := r.subscribers
	if loaded.Tree != next.loaded.Tree || s.Observe != r.spec.Observe || s.Unlisted != r.spec.Unlisted {
		next.tree = loaded.Tree.Enforced(s)
	}
	return next.with(s, loaded)
}

// noteFiles replaces the account of the files in force. The caller holds r.changing.
func (r *Router) noteFiles(loaded subscriber.Loaded) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.closed {
		r.subscribers = r.subscribers.with(r.spec, loaded)
		r.logWarnings()
		r.publish()
	}
}

// Circuits answers a query about the subscribers, or fails if there are none. The workers
// copy their counts a few at a time, between batches of packets.
func (r *Router) Circuits(q status.CircuitQuery) (status.Subscribers, error) {
	r.changing.Lock()
	readings, loaded, observing := r.engine.Circuits(), r.subscribers.loaded, r.spec.Observe
	for _, reading := range readings {
		if q.ID != "" {
			reading.ReadFlows(q.ID)
		}
	}
	r.changing.Unlock()
	if readings == nil {
		return status.Subscribers{}, errNoSubscribers
	}
	for _, reading := range readings {
		reading.Tree = loaded.Tree // with the plans, even where they are not enforced
	}
	s, err := portstatus.OfCircuits(q, readings...)
	if observing {
		portstatus.NoteObserving(&s)
	}
	s.Files = status.Files{Read: loaded.Read, Stale: loaded.Stale != nil, SkippedRows: loaded.Tree.Skipped}
	return s, err
}
