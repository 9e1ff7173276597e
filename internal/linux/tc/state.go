// Package tc reads a device's traffic control set-up, and attaches our programs to it.
package tc

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

// OurName is the name of our programs and filters.
const OurName = "weir_egress"

// ourRoot is the handle of our root qdisc, "we" in ASCII.
const ourRoot = 0x7765 << 16

// Side is a device's way in or its way out.
type Side int

// The sides.
const (
	Ingress Side = iota
	Egress
)

var (
	tcxHooks = [...]ebpf.AttachType{Ingress: ebpf.AttachTCXIngress, Egress: ebpf.AttachTCXEgress}
	parents  = [...]uint32{Ingress: netlink.HANDLE_MIN_INGRESS, Egress: netlink.HANDLE_MIN_EGRESS}
)

// State is what a device has, of the operator's and of ours.
type State struct {
	// IngressPrograms and EgressPrograms are the operator's filters and tcx programs.
	IngressPrograms, EgressPrograms bool
	// RootQdisc is the kind of a qdisc that the operator has put at or under the root.
	RootQdisc string
	// IngressQdisc is "clsact", "ingress" or "".
	IngressQdisc string

	OurFilter [2]bool // by Side
	OurRoot   bool
	ourClsact bool // we added that qdisc
}

func deviceAt(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

// Inspect returns a device's state.
func Inspect(index int) (State, error) {
	states, err := InspectAll([]int{index})
	return states[index], err
}

// InspectAll returns the states of some devices, by index.
func InspectAll(indices []int) (map[int]State, error) {
	qdiscs, err := netlink.QdiscList(nil)
	if err != nil {
		return nil, fmt.Errorf("listing qdiscs: %w", err)
	}
	states := map[int]State{}
	for _, index := range indices {
		if states[index], err = inspect(index, qdiscs); err != nil {
			return nil, err
		}
	}
	return states, nil
}

func inspect(index int, qdiscs []netlink.Qdisc) (s State, err error) {
	for _, q := range qdiscs {
		switch a := q.Attrs(); {
		case a.LinkIndex != index:
		case a.Parent == netlink.HANDLE_INGRESS:
			s.IngressQdisc = q.Type()
		case a.Handle == ourRoot:
			s.OurRoot = true
		case a.Handle != 0 && (s.RootQdisc == "" || a.Parent == netlink.HANDLE_ROOT): // a default qdisc has no handle
			s.RootQdisc = q.Type()
		}
	}
	var ingress, egress []netlink.Filter
	if s.IngressQdisc != "" {
		ingress, err = netlink.FilterList(deviceAt(index), netlink.HANDLE_MIN_INGRESS)
	}
	if err == nil && s.IngressQdisc == "clsact" {
		egress, err = netlink.FilterList(deviceAt(index), netlink.HANDLE_MIN_EGRESS)
	}
	if err != nil {
		return s, fmt.Errorf("listing tc filters: %w", err)
	}
	s.OurFilter = [2]bool{Ingress: slices.ContainsFunc(ingress, isOurs), Egress: slices.ContainsFunc(egress, isOurs)}
	s.ourClsact = slices.ContainsFunc(slices.Concat(ingress, egress), func(f netlink.Filter) bool { return isOurs(f) && f.Attrs().Handle == onOurQdisc })
	s.IngressPrograms = len(slices.DeleteFunc(ingress, isOurs)) > 0 || foreignTCX(index, ebpf.AttachTCXIngress)
	s.EgressPrograms = len(slices.DeleteFunc(egress, isOurs)) > 0 || foreignTCX(index, ebpf.AttachTCXEgress)
	return s, nil
}

func isOurs(f netlink.Filter) bool {
	bpf, ok := f.(*netlink.BpfFilter)
	return ok && bpf.Name == OurName
}

// foreignTCX reports whether a tcx hook has a program that is not a router's.
func foreignTCX(index int, hook ebpf.AttachType) bool {
	result, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: hook})
	if err != nil { // a kernel without tcx, or a user namespace, where none can be attached
		return false
	}
	return slices.ContainsFunc(result.Programs, func(p link.AttachedProgram) bool {
		_, ours := attached.Load(p.ID)
		return !ours && nameOf(p.ID) != OurName
	})
}

// nameOf returns a program's name, or "" without CAP_SYS_ADMIN.
func nameOf(id ebpf.ProgramID) string {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return ""
	}
	defer func() { _ = program.Close() }() // it was only read
	info, err := program.Info()
	if err != nil {
		return ""
	}
	return info.Name
}
