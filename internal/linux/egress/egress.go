// Package egress takes back what Linux sends by a port, by redirecting it to a TAP
// device. However the process ends, Linux can send by the port again at once.
//
// The redirect must come after the operator's own tc and tcx programs, so that they
// are honoured, and yet no verdict of theirs may skip it. So its hook depends on
// what else is there, and moves when that changes.
//
// Each packet comes with its origin, as it was before Linux changed it. A program at
// each port's entry notes the source, or that it came by the line, and leaves the
// note's number in the packet's tc_index. The redirect turns that into a label.
package egress

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/tc"
	"github.com/weir-router/weir/internal/packet/frame"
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

// Options describes the redirect of a port.
type Options struct {
	Device netdev.Device
	TAP    int // its interface index
	Notes  *Notes
	Routed bool // Linux may translate what it forwards
	Line   bool // the line is on this port
}

// Redirect is the redirect of one port.
type Redirect struct {
	Options
	// Refused is why the kernel would not load the programs. The redirect then does without BPF.
	Refused error

	program *program                // nil without the privilege for BPF
	mac     atomic.Pointer[[6]byte] // the port's, as the Netfilter hook knows it

	entry   netdev.Undo     // nil unless the entry program is attached
	onQdisc bool            // as a filter, which the operator can take away
	stash   netdev.Undo     // nil unless sources are stashed
	covered map[int]unnamed // by interface index

	hook   Hook // "" while there is none
	detach netdev.Undo

	// The last attempt to place it:
	placed     bool
	candidates []Hook
	failure    error
}

// New returns a redirect that is at no hook yet, and removes what a router that
// was killed left on the device.
func New(o Options) (*Redirect, error) {
	r := &Redirect{Options: o, covered: map[int]unnamed{}}
	r.mac.Store(new([6]byte))
	if err := tc.RemoveOurs(o.Device.Index); err != nil {
		return nil, err
	}
	if host.MayLoadXDP() {
		r.program, r.Refused = loadProgram(o)
	}
	return r, nil
}

// Unlabel reads the origin of a packet from the TAP, and returns how many bytes at its
// start are not the packet's. Any goroutine may call it.
func (r *Redirect) Unlabel(data []byte, o *frame.Origin) (size int) {
	if r.program != nil {
		return readLabel(data, o)
	}
	readMAC(data, o, r.mac.Load())
	return 0
}

// Note makes sure that packets have their origins noted. Sources says that Linux
// forwards, and that the router must tell the hosts behind its NAT apart.
func (r *Redirect) Note(s tc.State, sources bool) error {
	return errors.Join(r.placeEntry(s, sources || r.Line), r.placeStash(r.Routed && (sources || r.program == nil)))
}

func (r *Redirect) placeEntry(s tc.State, wanted bool) (err error) {
	if r.program == nil || r.program.entry == nil {
		return nil
	}
	if r.entry != nil && r.onQdisc && !s.OurFilter[tc.Ingress] {
		if s, err = tc.Inspect(r.Device.Index); err == nil && !s.OurFilter[tc.Ingress] { // the caller's may predate it
			r.entry = nil
		}
	}
	if r.entry != nil && !wanted {
		err, r.entry = r.entry(), nil
	}
	if r.entry != nil || !wanted {
		return err
	}
	r.entry, r.onQdisc, err = attachFirst(r.Device.Index, tc.Ingress, r.program.entry)
	return err
}

// attachFirst attaches a program by tcx, or on an older kernel as a filter, in place of any that a killed router left.
func attachFirst(index int, side tc.Side, program *ebpf.Program) (undo netdev.Undo, onQdisc bool, err error) {
	if undo, err = tc.AttachTCX(index, side, program); err == nil {
		return undo, false, nil
	}
	if err = tc.RemoveFilter(index, side); err == nil {
		undo, err = tc.AttachClsact(index, side, program)
	}
	return undo, true, err
}

func (r *Redirect) placeStash(wanted bool) (err error) {
	if wanted == (r.stash != nil) {
		return nil
	}
	var on uint32
	if !wanted {
		err, r.stash = r.stash(), nil
	} else if r.stash, err = stashSources(r.Device.Index, r.program == nil); err != nil {
		return fmt.Errorf("this needs nftables; run `modprobe nf_tables`: %w", err)
	} else {
		on = 1
	}
	if r.program != nil {
		err = errors.Join(err, r.program.stashed.Put(uint32(0), on))
	}
	return err
}

// Place puts the redirect at the best hook that works, unless it is there already.
// The new one is in place before the old one goes.
func (r *Redirect) Place(d netdev.Device, s tc.State) error {
	if r.hook == Netfilter && !slices.Equal(d.MAC, r.Device.MAC) { // which its rules name
		if err := r.leave(); err != nil {
			return err
		}
		r.placed = false
	}
	r.Device = d
	if r.settled(s) {
		return r.failure
	}
	s, err := tc.Inspect(r.Device.Index) // the caller's may predate the last move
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
	return r.hook == Clsact && !s.OurFilter[tc.Egress] || r.hook == Root && !s.OurRoot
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
		detach, err := r.attach(hook)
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

func (r *Redirect) attach(hook Hook) (netdev.Undo, error) {
	switch hook {
	case TCX:
		return tc.AttachTCX(r.Device.Index, tc.Egress, r.program.redirecting)
	case Clsact:
		return tc.AttachClsact(r.Device.Index, tc.Egress, r.program.redirecting)
	case Root:
		return tc.AttachRoot(r.Device.Index, r.program.cloning)
	}
	r.mac.Store(new([6]byte(r.Device.MAC)))
	return forwardByNetfilter(r.Device, r.TAP, r.Routed)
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
	err := errors.Join(r.leave(), r.placeStash(false), r.uncover())
	if r.entry != nil {
		err = errors.Join(err, r.entry())
	}
	if r.program != nil {
		err = errors.Join(err, r.program.close())
	}
	return err
}
