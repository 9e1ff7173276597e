package dataplane

import (
	"errors"
	"slices"

	"github.com/weir-router/weir/internal/control/portstatus"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/spec"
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
func (r *Router) Change(s spec.Router) error { return r.change(s, true) }

// Set is Change, but it keeps the subscribers that it has unless s names other files.
func (r *Router) Set(s spec.Router) error { return r.change(s, false) }

// keepSubscribers is loadSubscribers for files that need not be read again. The
// caller holds r.changing.
func (r *Router) keepSubscribers(s spec.Router) (subscribers, error) {
	if s.Subscribers == "" || s.Subscribers != r.spec.Subscribers || s.Topology != r.spec.Topology {
		return loadSubscribers(s)
	}
	kept := r.subscribers
	kept.warnings = portstatus.Warnings(s, kept.tree)
	return kept, nil
}

func (r *Router) change(s spec.Router, reread bool) error {
	var loaded subscribers
	s, err := s.Resolve()
	if err == nil && reread { // under no lock, since a file may take any time
		loaded, err = loadSubscribers(s)
	}
	if err != nil {
		return err
	}
	defer r.logQueue.Flush()
	r.changing.Lock()
	defer r.changing.Unlock()
	if r.report.Load().closed {
		return errStopped
	}
	if err := checkLive(r.spec, s); err != nil {
		return err
	}
	if !reread {
		if loaded, err = r.keepSubscribers(s); err != nil {
			return err
		}
	}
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
	r.logWarnings()
	r.publish()
	r.mu.Unlock()

	prepared.Finish()
	r.followNAT()
	return nil
}

// checkLive refuses what cannot change while the router runs.
func checkLive(old, s spec.Router) error {
	for _, fixed := range []struct {
		key  string
		same bool
	}{
		{"mode", s.Mode == old.Mode}, {"io", s.IO == old.IO}, {"poll", s.Poll == old.Poll}, {"priority", s.Priority == old.Priority}, {"cpus", slices.Equal(s.CPUs, old.CPUs)},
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
