package dataplane

import (
	"errors"
	"fmt"
	"slices"

	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/spec"
)

var errStopped = errors.New("the router has stopped")

// Change gives a running router new bottlenecks and a new KernelPPS, and reads the
// subscribers' files again. Waiting packets are kept, in order. If any part of s is wrong, or differs in a way
// that needs a restart, nothing changes and the error is a [*spec.Error].
func (r *Router) Change(s spec.Router) error {
	s, err := s.Resolve()
	if err != nil {
		return err
	}
	loaded, err := loadSubscribers(s)
	if err != nil {
		return err
	}
	r.changing.Lock()
	defer r.changing.Unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errStopped
	}
	old := r.spec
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
	err = r.engine.ChangeWith(r.seeded(s), loaded.tree, r.budget)
	if short := (*engine.FramesError)(nil); errors.As(err, &short) {
		return &spec.Error{Port: -1, Key: "spare_frames", Reason: fmt.Sprintf(
			"the change needs %d more frames than were set aside; lower limit or delay_limit, or restart with these settings or more spare_frames", short.Short)}
	}
	if err == nil {
		r.spec, r.subscribers = s, loaded
		r.followNAT()
		r.logWarnings()
	}
	return err
}

// Spec returns the settings in force, resolved.
func (r *Router) Spec() spec.Router {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.spec
	s.Ports, s.CPUs = slices.Clone(s.Ports), slices.Clone(s.CPUs)
	return s
}
