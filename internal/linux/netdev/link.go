package netdev

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/rtnl"
)

// Link is what rtnetlink says of an interface at one moment.
type Link struct {
	Name  string
	Index int
	Kind  string // as in `ip link add type KIND`; "device" for hardware
	MAC   net.HardwareAddr
	MTU   int

	GSOBytes, GSOSegments int // the bounds on a long packet

	Up       bool // administratively
	Carrier  bool // the link below it is up
	HasXDP   bool
	Ethernet bool

	Master int // the bridge, bond or VRF that it belongs to, or 0
	Parent int // the interface that it sits on, or 0
}

func linkOf(link netlink.Link) Link {
	a := link.Attrs()
	l := Link{
		Name: a.Name, Index: a.Index, Kind: link.Type(), MAC: a.HardwareAddr, MTU: a.MTU, Master: a.MasterIndex, Ethernet: a.EncapType == "ether" && len(a.HardwareAddr) == 6,
		Up: a.RawFlags&unix.IFF_UP != 0, Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0, HasXDP: a.Xdp != nil && a.Xdp.Attached,
	}
	l.GSOBytes, l.GSOSegments = int(min(a.GSOMaxSize, cmp.Or(a.GSOIPv4MaxSize, a.GSOMaxSize))), int(a.GSOMaxSegs)
	if a.NetNsID < 0 && l.Kind != "veth" { // a veth's link is its peer
		l.Parent = a.ParentIndex
	}
	return l
}

// Links is the namespace's interfaces, by index.
type Links map[int]Link

// ListLinks returns the interfaces as they are now.
func ListLinks() (Links, error) {
	all, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) { // the change that interrupted it is announced
		return nil, fmt.Errorf("listing interfaces: %w", err)
	}
	links := Links{}
	for _, link := range all {
		links[link.Attrs().Index] = linkOf(link)
	}
	return links, nil
}

// LinkEvent is an announcement that an interface has changed.
type LinkEvent struct {
	Index          int
	WentUp         bool // administratively
	WentDownOrAway bool
}

// ParseLinkEvent reads an RTM_NEWLINK or RTM_DELLINK message.
func ParseLinkEvent(m rtnl.Message) (e LinkEvent) {
	var header unix.IfInfomsg
	if _, err := binary.Decode(m.Body, binary.NativeEndian, &header); err != nil {
		return e
	}
	e.Index = int(header.Index)
	if header.Family == unix.AF_UNSPEC { // and not a bridge speaking of its member
		changed, up := header.Change&unix.IFF_UP != 0, header.Flags&unix.IFF_UP != 0
		e.WentUp, e.WentDownOrAway = changed && up, changed && !up || m.Type == unix.RTM_DELLINK
	}
	return e
}
