package netdev

import (
	"encoding/binary"
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/rtnl"
)

// XDPModes is what a driver says that it can do. A device may still refuse
// zero-copy when it is asked: virtio_net does without iommu_platform.
type XDPModes struct{ Native, ZeroCopy, MultiBuffer bool }

// XDPModes returns what the driver can do once the harmful offloads are off, and
// whether that is known. Unlike attaching a program, it changes nothing.
func (d Device) XDPModes() (modes XDPModes, known bool) {
	if modes, known = d.announcedModes(); !known {
		return modes, false
	}
	offloads, _ := d.HarmfulOffloads(false, true) // attaching reports a failure to read them
	return modes, !modes.maybeHiddenBy(offloads)
}

// maybeHiddenBy reports whether active offloads could be why a driver announces no
// mode. mlx5 announces none while the NIC merges packets (mlx5e_set_xdp_feature).
func (m XDPModes) maybeHiddenBy(offloads []string) bool {
	return m == XDPModes{} && (slices.Contains(offloads, "rx-lro") || slices.Contains(offloads, "rx-gro-hw"))
}

// announcedModes asks the netdev netlink family, which Linux has had since 6.3, and
// reports whether it answered.
func (d Device) announcedModes() (modes XDPModes, known bool) {
	const (
		getDevice                     = 1
		ifindex, features             = 1, 3
		redirect, zeroCopy, receiveSG = 1 << 1, 1 << 3, 1 << 5
	)
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return modes, false
	}
	conn, err := mdnetlink.Dial(unix.NETLINK_GENERIC, nil)
	if err != nil {
		return modes, false
	}
	defer func() { _ = conn.Close() }() // it was only read
	attributes, _ := mdnetlink.MarshalAttributes([]mdnetlink.Attribute{{Type: ifindex, Data: binary.NativeEndian.AppendUint32(nil, uint32(d.Index))}})
	replies, err := conn.Execute(mdnetlink.Message{
		Header: mdnetlink.Header{Type: mdnetlink.HeaderType(family.ID), Flags: mdnetlink.Request},
		Data:   append([]byte{getDevice, 1, 0, 0}, attributes...),
	})
	if err != nil || len(replies) == 0 || len(replies[0].Data) < unix.GENL_HDRLEN {
		return modes, false
	}
	for kind, value := range rtnl.Attributes(replies[0].Data[unix.GENL_HDRLEN:]) {
		if kind == features && len(value) == 8 {
			bits := binary.NativeEndian.Uint64(value)
			return XDPModes{bits&redirect != 0, bits&zeroCopy != 0, bits&receiveSG != 0}, true
		}
	}
	return modes, false
}
