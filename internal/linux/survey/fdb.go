package survey

import (
	"encoding/binary"
	"errors"
	"net"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/rtnl"
)

// fdbEntry is a static or permanent entry of a bridge's forwarding database.
type fdbEntry struct {
	bridge, device int
	mac            string
	local          bool // permanent: frames for it go to the machine
}

// fdb knows the entries that the bridges have not learned. The whole database can
// be large, so it is read only when such an entry has changed.
type fdb struct {
	events  *rtnl.Socket
	entries []fdbEntry
	current bool
}

func parseFixedEntry(m rtnl.Message) (e fdbEntry, ok bool) {
	const deviceAt, stateAt = 4, 8 // in struct ndmsg
	if len(m.Body) < unix.SizeofNdMsg || m.Body[0] != unix.AF_BRIDGE {
		return e, false
	}
	attributes, state := m.Body[unix.SizeofNdMsg:], binary.NativeEndian.Uint16(m.Body[stateAt:])
	e = fdbEntry{
		bridge: int(rtnl.Uint32(rtnl.Attribute(attributes, unix.NDA_MASTER))), device: int(rtnl.Uint32(m.Body[deviceAt:])),
		mac: net.HardwareAddr(rtnl.Attribute(attributes, unix.NDA_LLADDR)).String(), local: state&unix.NUD_PERMANENT != 0,
	}
	return e, state&(unix.NUD_PERMANENT|unix.NUD_NOARP) != 0
}

func (d *fdb) fixed() (_ []fdbEntry, err error) {
	if d.events == nil {
		if d.events, err = rtnl.Open(unix.RTNLGRP_NEIGH); err != nil {
			return nil, err
		}
	}
	if _, err := d.events.Events(0, func(m rtnl.Message) {
		if e, fixed := parseFixedEntry(m); fixed || slices.ContainsFunc(d.entries, func(old fdbEntry) bool { return old.mac == e.mac }) {
			d.current = false
		}
	}); errors.Is(err, rtnl.ErrOverrun) {
		d.current = false
	} else if err != nil {
		return nil, err
	}
	if !d.current {
		d.entries = nil
		request := make([]byte, unix.SizeofNdMsg)
		request[0] = unix.AF_BRIDGE
		err = rtnl.Dump(unix.RTM_GETNEIGH, request, func(m rtnl.Message) {
			if e, fixed := parseFixedEntry(m); fixed {
				d.entries = append(d.entries, e)
			}
		})
		d.current = err == nil
	}
	return d.entries, err
}

func (d *fdb) close() (err error) {
	if d.events != nil {
		err = d.events.Close()
	}
	*d = fdb{}
	return err
}
