package routesync

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/linux/rtnl"
)

// neighbour is the control side's record of a forward.Neighbour.
type neighbour struct {
	*forward.Neighbour
	ifindex int
	address netip.Addr
	gateway bool // a group points to it, so it stays when the kernel forgets it
	listed  bool // the latest dump had it
}

// neighbours mirrors the kernel's ARP and ND tables for the ports.
type neighbours struct {
	table *forward.Neighbours
	all   map[forward.NeighbourKey]*neighbour
	// stale are those that the kernel would probe if it saw their traffic.
	stale map[*neighbour]bool
}

func newNeighbours() neighbours {
	return neighbours{forward.NewNeighbours(), map[forward.NeighbourKey]*neighbour{}, map[*neighbour]bool{}}
}

func (t *neighbours) get(port, ifindex int, address netip.Addr) *neighbour {
	key := forward.KeyOn(port, address)
	n := t.all[key]
	if n == nil {
		n = &neighbour{Neighbour: t.table.Add(key), address: address}
		t.all[key], t.stale[n] = n, true
	}
	n.ifindex = ifindex
	return n
}

func (t *neighbours) gateway(port, ifindex int, address netip.Addr) *forward.Neighbour {
	n := t.get(port, ifindex, address)
	n.gateway = true
	return n.Neighbour
}

func (t *neighbours) forget(key forward.NeighbourKey) {
	switch n := t.all[key]; {
	case n == nil:
	case n.gateway:
		n.Forget()
		t.stale[n] = true
	default:
		t.table.Remove(key)
		delete(t.all, key)
		delete(t.stale, n)
	}
}

func (t *neighbours) apply(m rtnl.Message, links map[int]link) {
	if len(m.Body) < unix.SizeofNdMsg || m.Body[0] != unix.AF_INET && m.Body[0] != unix.AF_INET6 || m.Body[10]&unix.NTF_PROXY != 0 {
		return
	}
	ifindex, state := int(rtnl.Uint32(m.Body[4:])), binary.NativeEndian.Uint16(m.Body[8:])
	var address netip.Addr
	var mac []byte
	for kind, value := range rtnl.Attributes(m.Body[unix.SizeofNdMsg:]) {
		switch kind {
		case unix.NDA_DST:
			address, _ = netip.AddrFromSlice(value)
		case unix.NDA_LLADDR:
			mac = value
		}
	}
	l, ok := links[ifindex]
	if !ok || l.port < 0 || !address.IsValid() {
		return
	}
	const valid = unix.NUD_PERMANENT | unix.NUD_NOARP | unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE
	if m.Type == unix.RTM_DELNEIGH || state&valid == 0 || len(mac) != 6 {
		t.forget(forward.KeyOn(l.port, address))
		return
	}
	n := t.get(l.port, ifindex, address)
	n.Set(forward.MACOf(mac))
	if n.listed = true; state == unix.NUD_STALE {
		t.stale[n] = true
	} else {
		delete(t.stale, n)
	}
}

func (t *neighbours) load(links map[int]link) error {
	for _, n := range t.all {
		n.listed = false
	}
	if err := rtnl.Dump(unix.RTM_GETNEIGH, make([]byte, unix.SizeofNdMsg), func(m rtnl.Message) { t.apply(m, links) }); err != nil {
		return fmt.Errorf("listing neighbours: %w", err)
	}
	for key, n := range t.all {
		if !n.listed {
			t.forget(key)
		}
	}
	return nil
}

// refreshStale tells the kernel of stale neighbours that the fast path has used. The
// kernel then confirms or resolves them, as it would for its own traffic.
func (t *neighbours) refreshStale() {
	for n := range t.stale {
		if n.TakeUse() {
			// If the interface has gone, so will the neighbour.
			_ = netlink.NeighSet(&netlink.Neigh{LinkIndex: n.ifindex, IP: n.address.AsSlice(), Flags: netlink.NTF_USE})
		}
	}
}
