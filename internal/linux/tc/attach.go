package tc

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const lastPriority = 0xffff

// Our filter's handle says whether we added its clsact qdisc, so that the next
// start knows whether to remove that too.
const onOperatorsQdisc, onOurQdisc = 1, 2

// attached is the set of the IDs of this process's tcx programs. Knowing them
// by name takes CAP_SYS_ADMIN, which the service does not have.
var attached sync.Map

// AttachTCX attaches a program to a device's tcx hook, until undo or the
// end of the process.
func AttachTCX(index int, side Side, program *ebpf.Program) (undo func() error, err error) {
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	l, err := link.AttachTCX(link.TCXOptions{Interface: index, Program: program, Attach: tcxHooks[side]})
	if err != nil {
		return nil, err
	}
	id, _ := info.ID() // every kernel with tcx has IDs
	attached.Store(id, true)
	return func() error {
		defer attached.Delete(id)
		return l.Close()
	}, nil
}

func filter(index int, parent, handle uint32, program *ebpf.Program) *netlink.BpfFilter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: parent, Handle: handle, Priority: lastPriority, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: OurName, DirectAction: true,
	}
}

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// AttachClsact makes a program the last filter on one side of a device.
func AttachClsact(index int, side Side, program *ebpf.Program) (undo func() error, err error) {
	s, err := Inspect(index)
	handle := uint32(onOperatorsQdisc)
	switch {
	case err != nil:
	case s.IngressQdisc == "":
		handle, err = onOurQdisc, netlink.QdiscAdd(clsact(index))
	case s.ourClsact:
		handle = onOurQdisc
	case s.IngressQdisc == "ingress" && side == Egress:
		err = errors.New("the port has an ingress qdisc, which has no egress side; replace it with clsact")
	}
	if err != nil {
		return nil, err
	}
	if err := netlink.FilterAdd(filter(index, parents[side], handle, program)); err != nil {
		if s.IngressQdisc == "" {
			err = errors.Join(err, netlink.QdiscDel(clsact(index)))
		}
		return nil, fmt.Errorf("this needs the cls_bpf module: %w", err)
	}
	return func() error { return RemoveFilter(index, side) }, nil
}

func root(index int) netlink.Qdisc {
	return netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: index, Handle: ourRoot, Parent: netlink.HANDLE_ROOT})
}

// AttachRoot gives a device that has its default qdisc an htb with no classes,
// which passes on whatever its classifier leaves, and makes program that classifier.
func AttachRoot(index int, program *ebpf.Program) (undo func() error, err error) {
	if err := netlink.QdiscAdd(root(index)); err != nil {
		return nil, fmt.Errorf("this needs the sch_htb module and the default root qdisc: %w", err)
	}
	if err := netlink.FilterAdd(filter(index, ourRoot, onOurQdisc, program)); err != nil {
		return nil, errors.Join(fmt.Errorf("this needs the cls_bpf module: %w", err), removeRoot(index))
	}
	return func() error { return removeRoot(index) }, nil
}

// RemoveOurs removes the filters and the qdiscs that a router leaves if it is killed.
func RemoveOurs(index int) error {
	return errors.Join(RemoveFilter(index, Ingress), RemoveFilter(index, Egress), removeRoot(index))
}

func removeRoot(index int) error {
	s, err := Inspect(index)
	if err != nil || !s.OurRoot {
		return err
	}
	return netlink.QdiscDel(root(index))
}

// RemoveFilter removes a router's filter from one side of a device, if it has one.
func RemoveFilter(index int, side Side) error {
	s, err := Inspect(index)
	if err != nil || !s.OurFilter[side] {
		return err
	}
	if s.ourClsact && !s.OurFilter[1-side] && !s.IngressPrograms && !s.EgressPrograms {
		return netlink.QdiscDel(clsact(index))
	}
	filters, err := netlink.FilterList(deviceAt(index), parents[side])
	for _, f := range filters {
		if isOurs(f) {
			return netlink.FilterDel(f)
		}
	}
	return err
}
