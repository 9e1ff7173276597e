package dataplane

import (
	"cmp"
	"errors"
	"slices"

	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

var errStopped = errors.New("the router has stopped")

// Change gives a running router new bottlenecks and a new KernelPPS, and reads the
// subscribers' files again. Waiting packets are kept, in order. If any part of s is
// wrong, or differs in a way that needs a restart, nothing changes and the error is
// a [*spec.Error].
//
// If the queues and delay lines grow by more than SpareFrames, the router sends what
// is waiting for up to two seconds, and attaches the ports again with a larger frame
// pool. Until it has, Linux has the packets that arrive.
func (r *Router) Change(s spec.Router) error {
	_, err := r.Reload(s, false)
	return err
}

// Reload is Change, and says what became of the subscribers. Without force, a file that
// lists nobody does not replace one that does. If the files are refused, the router's
// warnings say so until others are accepted.
func (r *Router) Reload(s spec.Router, force bool) (status.Reload, error) {
	s, err := s.Resolve()
	if err != nil {
		return status.Reload{}, err
	}
	r.changing.Lock()
	before := r.subscribers.loaded
	r.changing.Unlock()
	loaded, err := before.Reload(s, force) // under no lock, since a file may take any time
	if err != nil {
		defer r.logQueue.Flush()
		r.changing.Lock()
		defer r.changing.Unlock()
		r.noteFiles(r.subscribers.loaded.Failed(err))
		return status.Reload{}, err
	}
	if err := r.change(s, &loaded); err != nil || loaded.Tree == nil && before.Tree == nil {
		return status.Reload{}, err
	}
	circuits, nodes := subscriber.Compare(before.Tree, loaded.Tree)
	summary := status.Reload{Circuits: status.Changes(circuits), Nodes: status.Changes(nodes)}
	if loaded.Tree != nil {
		summary.SkippedRows = loaded.Tree.Skipped
	}
	return summary, nil
}

// Set is Change, but it keeps the subscribers that it has unless s names other files.
func (r *Router) Set(s spec.Router) error {
	s, err := s.Resolve()
	if err != nil {
		return err
	}
	if now := r.report.Load().spec; s.Subscribers != now.Subscribers || s.Topology != now.Topology || s.State != now.State {
		return r.Change(s)
	}
	return r.change(s, nil)
}

// change puts resolved settings in force, with files that were just read or else with those that it has.
func (r *Router) change(s spec.Router, read *subscriber.Loaded) error {
	defer r.logQueue.Flush()
	r.changing.Lock()
	defer r.changing.Unlock()
	if r.report.Load().closed {
		return errStopped
	}
	if err := checkLive(r.spec, s); err != nil {
		return err
	}
	loaded := r.nextSubscribers(s, *cmp.Or(read, &r.subscribers.loaded))
	prepared, err := r.engine.Prepare(r.seeded(s), loaded.tree, r.budget)
	if short := (*engine.FramesError)(nil); errors.As(err, &short) {
		if err = r.growPool(r.budget + short.Short); err == nil {
			prepared, err = r.engine.Prepare(r.seeded(s), loaded.tree, r.budget)
		}
	}
	if err != nil {
		return err
	}

	r.mu.Lock()
	prepared.Apply()
	r.spec, r.subscribers = s, loaded
	for _, p := range r.ports {
		r.limitLongPackets(p)
	}
	r.logWarnings()
	r.publish()
	r.mu.Unlock()

	prepared.Finish()
	if read != nil {
		r.noteFiles(read.Save(s))
	}
	return nil
}

// checkLive refuses what cannot change while the router runs.
func checkLive(old, s spec.Router) error {
	for _, fixed := range []struct {
		key  string
		same bool
	}{
		{"mode", s.Mode == old.Mode}, {"wan", s.WAN == old.WAN}, {"io", s.IO == old.IO}, {"poll", s.Poll == old.Poll}, {"priority", s.Priority == old.Priority}, {"cpus", slices.Equal(s.CPUs, old.CPUs)},
		{"bypass_firewall", s.BypassFirewall == old.BypassFirewall}, {"rx_ring", s.RxRing == old.RxRing}, {"spare_frames", s.SpareFrames == old.SpareFrames},
		{"subscriber_port", s.SubscriberPort == old.SubscriberPort || s.Subscribers == "" || old.Subscribers == ""},
		{"port", slices.EqualFunc(s.Ports, old.Ports, func(a, b spec.Port) bool { return a.Name == b.Name })},
	} {
		if !fixed.same {
			return &spec.Error{Port: -1, Key: fixed.key, Reason: "this cannot change while the router runs; restart it"}
		}
	}
	return nil
}

// Spec returns the settings in force, resolved.
func (r *Router) Spec() spec.Router {
	s := r.report.Load().spec
	s.Ports, s.CPUs = slices.Clone(s.Ports), slices.Clone(s.CPUs)
	return s
}
