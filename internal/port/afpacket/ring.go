package afpacket

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file holds the receive ring of Documentation/networking/packet_mmap.rst, and its casts.

const (
	// ringSlot holds a header and a full-sized frame. A longer packet leaves a
	// note in its slot, and waits whole in the socket's buffer.
	ringSlot     = 2048
	ringBlock    = 64 << 10 // a whole number of pages on every architecture
	socketBuffer = 16 << 20
)

// offloads is struct virtio_net_hdr, which says what the sender left undone. It
// stands in front of each packet.
type offloads struct {
	flags, segmentation       uint8
	headersLen, segmentSize   uint16
	checksumStart, checksumAt uint16
}

const offloadsSize = int(unsafe.Sizeof(offloads{}))

func offloadsAt(b []byte) offloads { return *(*offloads)(unsafe.Pointer(&b[0])) }

// bytes returns the start of a message that begins with the offloads.
func (o *offloads) bytes(size int) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(o)), size) }

func part(b []byte) unix.Iovec { return unix.Iovec{Base: unsafe.SliceData(b), Len: uint64(len(b))} }

// rxRing is shared with the kernel. A slot's status says whose turn it is.
type rxRing struct {
	mapping []byte
	next    int // our slot's offset
}

func (r *rxRing) create(fd, slots int) (err error) {
	size := slots * ringSlot
	layout := unix.TpacketReq{Block_size: ringBlock, Block_nr: uint32(size / ringBlock), Frame_size: ringSlot, Frame_nr: uint32(slots)}
	err = cmp.Or(
		setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_COPY_THRESH, 1),
		unix.SetsockoptTpacketReq(fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &layout),
	)
	if err == nil {
		r.mapping, err = unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		return fmt.Errorf("making an AF_PACKET ring: %w", err)
	}
	return nil
}

func (r *rxRing) unmap() error {
	if r.mapping == nil {
		return nil
	}
	return unix.Munmap(r.mapping)
}

func (r *rxRing) header() *unix.Tpacket2Hdr {
	return (*unix.Tpacket2Hdr)(unsafe.Pointer(&r.mapping[r.next]))
}

// ready reports whether the kernel has filled our slot.
func (r *rxRing) ready() bool { return atomic.LoadUint32(&r.header().Status)&unix.TP_STATUS_USER != 0 }

// contents returns our slot's offloads and as much of its packet as fitted.
func (r *rxRing) contents() []byte {
	h := r.header()
	start := r.next + int(h.Mac)
	return r.mapping[start-offloadsSize : start+int(h.Snaplen)]
}

// advance gives our slot back to the kernel.
func (r *rxRing) advance() {
	atomic.StoreUint32(&r.header().Status, unix.TP_STATUS_KERNEL)
	r.next = (r.next + ringSlot) % len(r.mapping)
}

// readLong takes the next long packet from the socket's buffer, spreads it over some
// parts, and returns its full length or 0. It never blocks, so the Go scheduler need not know of it.
func readLong(fd int, parts []unix.Iovec) int {
	m := unix.Msghdr{Iov: unsafe.SliceData(parts), Iovlen: uint64(len(parts))}
	for {
		n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, uintptr(fd), uintptr(unsafe.Pointer(&m)), unix.MSG_DONTWAIT|unix.MSG_TRUNC)
		if errno == 0 {
			return int(n)
		} else if errno != unix.ENETDOWN { // which is reported once, ahead of the packet
			return 0
		}
	}
}
