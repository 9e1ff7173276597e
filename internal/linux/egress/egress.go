// Package egress takes back what Linux sends by a port, by redirecting it to a TAP
// device. However the process ends, Linux can send by the port again at once.
//
// The redirect must come after the operator's own tc and tcx programs, so that they
// are honoured, and yet no verdict of theirs may skip it. So its hook depends on
// what else is there, and moves when that changes.
package egress

import (
	"errors"
	"fmt"
	"slices"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/tc"
)

// Hook is a place on a packet's way out of a device.
type Hook string

// The hooks, in the order that a packet meets them.
const (
	// Netfilter needs no BPF, so it serves in a user namespace. It is in Linux 5.16.
	Netfilter Hook = "nftables"
	// TCX leaves nothing behind. It is in Linux 6.6.
	TCX Hook = "tcx"
	// Clsact is the last filter of the clsact qdisc.
	Clsact Hook = "clsact"
	// Root is a filter on a root qdisc of our own, which has no classes.
	Root Hook = "root qdisc"
)

// Candidates lists the hooks that would be right for a device, best first.
func Candidates(s tc.State, bpf bool) []Hook {
	switch {
	case !s.EgressPrograms && bpf:
		return []Hook{TCX, Clsact, Root}
	case !s.EgressPrograms:
		return []Hook{Netfilter}
	case !bpf:
		return nil
	case s.RootQdisc == "":
		return []Hook{Root, Clsact}
	}
	return []Hook{Clsact}
}

// Redirect is the redirect of one port.
type Redirect struct {
	device  netdev.Device
	tap     int
	program *program // nil without the privilege for BPF

	hook   Hook // "" while there is none
	detach netdev.Undo

	// The last attempt to place it:
	placed     bool
	candidates []Hook
	failure    error
}

// New returns a redirect that is at no hook yet, and removes what a router that
// was killed left on the device.
func New(d netdev.Device, tap int) (_ *Redirect, err error) {
	r := &Redirect{device: d, tap: tap}
	if err := tc.RemoveOurs(d.Index); err != nil {
		return nil, err
	}
	if host.MayLoadXDP() {
		r.program, err = loadProgram(tap)
	}
	return r, err
}

// Place puts the redirect at the best hook that works, unless it is there already.
// The new one is in place before the old one goes.
func (r *Redirect) Place(s tc.State) error {
	if r.settled(s) {
		return r.failure
	}
	s, err := tc.Inspect(r.device.Index) // the caller's may predate the last move
	if err != nil {
		return err
	}
	if !r.settled(s) {
		r.failure = r.move(s)
	}
	return r.failure
}

func (r *Redirect) settled(s tc.State) bool {
	return r.placed && !r.removed(s) && slices.Equal(Candidates(s, r.program != nil), r.candidates)
}

// removed reports whether the operator has taken the hook's qdisc away.
func (r *Redirect) removed(s tc.State) bool {
	return r.hook == Clsact && !s.OurFilter || r.hook == Root && !s.OurRoot
}

func (r *Redirect) move(s tc.State) error {
	if r.removed(s) {
		r.hook, r.detach = "", nil
	}
	candidates := Candidates(s, r.program != nil)
	r.placed, r.candidates = true, candidates
	failures := errors.New("the port has tc egress programs, and coming after those needs CAP_BPF")
	for i, hook := range candidates {
		if hook == r.hook {
			return nil
		}
		detach, err := r.attach(hook, s)
		if err == nil {
			err = r.leave()
			r.hook, r.detach = hook, detach
			return err
		}
		if i == 0 {
			failures = fmt.Errorf("%s: %w", hook, err)
		} else {
			failures = fmt.Errorf("%w; %s: %w", failures, hook, err)
		}
	}
	return errors.Join(failures, r.leave())
}

func (r *Redirect) attach(hook Hook, s tc.State) (netdev.Undo, error) {
	switch hook {
	case TCX:
		return tc.AttachTCX(r.device.Index, r.program.redirecting)
	case Clsact:
		return tc.AttachClsact(r.device.Index, r.program.redirecting, s)
	case Root:
		return tc.AttachRoot(r.device.Index, r.program.cloning)
	}
	return forwardByNetfilter(r.device, r.tap)
}

func (r *Redirect) leave() (err error) {
	if r.detach != nil {
		err = r.detach()
	}
	r.hook, r.detach = "", nil
	return err
}

// Renew says that the workers are alive. Without it for the length of a Lease,
// Linux sends by the port directly. The Netfilter hook has no lease.
func (r *Redirect) Renew() error {
	if r.program == nil {
		return nil
	}
	return r.program.renew()
}

// Unshaped counts the packets that Linux sent directly because the lease had run out.
func (r *Redirect) Unshaped() uint64 {
	if r.program == nil {
		return 0
	}
	return r.program.expired()
}

// Close lets Linux send by the port directly.
func (r *Redirect) Close() error {
	err := r.leave()
	if r.program != nil {
		err = errors.Join(err, r.program.close())
	}
	return err
}
