package egress

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf/asm"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/tc"
	"github.com/weir-router/weir/internal/packet/frame"
)

// This file covers the interfaces that are not ports, such as a bridge of containers.
// What Linux routes from the line to one of them must pass the download too.

// unnamed is the state of such an interface.
type unnamed struct {
	detach  netdev.Undo // or nil
	failure error
}

// Unnamed lists the Ethernet interfaces that Linux can route by without passing a port.
func Unnamed(links netdev.Links, addresses netdev.AddressList, isPort func(index int) bool) netdev.Links {
	found := netdev.Links{}
	for _, a := range addresses {
		l := links[a.Index]
		onPort := false
		for below := l; below.Index != 0 && !onPort; below = links[below.Parent] {
			onPort = isPort(below.Index)
		}
		// An ifb takes only what tc has redirected to it.
		if !onPort && l.Ethernet && l.Master == 0 && l.Kind != "ifb" {
			found[l.Index] = l
		}
	}
	return found
}

// Cover makes the line's redirect take the line's packets as they leave by these
// interfaces, and by no others. It returns a warning for each that it cannot cover.
func (r *Redirect) Cover(links netdev.Links) (warnings []string) {
	if r.program == nil || r.program.unnamed == nil {
		return nil
	}
	for index, u := range r.covered {
		if _, wanted := links[index]; !wanted {
			if u.detach != nil {
				_ = u.detach() // the interface has often gone, and a program that stays does no harm
			}
			delete(r.covered, index)
		}
	}
	for _, index := range slices.Sorted(maps.Keys(links)) {
		u, known := r.covered[index]
		if !known {
			u.detach, _, u.failure = attachFirst(index, tc.Egress, r.program.unnamed)
			r.covered[index] = u
		}
		if u.failure != nil {
			warnings = append(warnings, fmt.Sprintf("downloads to %s are not shaped; name it as a port: %v", links[index].Name, u.failure))
		}
	}
	return warnings
}

func (r *Redirect) uncover() (err error) {
	for _, u := range r.covered {
		if u.detach != nil {
			err = errors.Join(err, u.detach())
		}
	}
	clear(r.covered)
	return err
}

// leaveUnnamed takes a packet from the line that is leaving by such an interface. It leaves the
// interface's index in the source MAC, behind the group bit, as tap.Inbound expects.
func (p *program) leaveUnnamed() code {
	const macAt = addressAt + 2 // so that the index is aligned
	return slices.Concat(p.begin(),
		code{
			asm.LoadMem(asm.R0, skb, skbTCIndex, asm.Word), asm.JNE.Imm(asm.R0, fromLine, "next"),
			asm.StoreImm(asm.RFP, macAt, groupBit, asm.Byte), asm.LoadMem(asm.R0, skb, skbInterface, asm.Word), asm.StoreMem(asm.RFP, macAt+2, asm.R0, asm.Word),
			setEntry(frame.Inbound),
		},
		p.take(false, store(macAt, int32(frame.OriginSize)+sourceMACAt, 6)), next())
}
