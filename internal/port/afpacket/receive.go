package afpacket

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	receiveBatch = 32
	tagSize      = 4
	// largest is the longest packet that segmentation offload makes by default.
	largest = 65536 + 64
)

// offloads is struct virtio_net_hdr, which says what the sender left undone.
type offloads struct {
	flags, segmentation       uint8
	_                         uint16
	segmentSize               uint16
	checksumStart, checksumAt uint16
}

// inbox is where one message is received.
type inbox struct {
	offloads offloads
	parts    [2]unix.Iovec
	control  struct {
		header unix.Cmsghdr
		aux    unix.TpacketAuxdata
	}
	data []byte // starts with room for a VLAN tag
}

type receiver struct {
	fd       int
	memory   *frame.Memory
	messages [receiveBatch]message
	inboxes  [receiveBatch]inbox

	next, count int // the messages that are not yet frames
	segmenter   packet.Segmenter
	unusable    atomic.Uint64
}

func (r *receiver) init(fd int, memory *frame.Memory) {
	r.fd, r.memory = fd, memory
	for i := range r.inboxes {
		in := &r.inboxes[i]
		in.data = make([]byte, tagSize+largest)
		in.parts[0] = unix.Iovec{Base: (*byte)(unsafe.Pointer(&in.offloads)), Len: uint64(unsafe.Sizeof(in.offloads))}
		in.parts[1] = unix.Iovec{Base: &in.data[tagSize], Len: largest}
		r.messages[i].header = unix.Msghdr{Iov: &in.parts[0], Iovlen: 2, Control: (*byte)(unsafe.Pointer(&in.control))}
	}
}

// FD implements port.Receiver.
func (r *receiver) FD() int { return r.fd }

// Receive implements port.Receiver.
func (r *receiver) Receive(batch []frame.Frame, cache *frame.Cache) (n int) {
	for drained := false; n < len(batch); {
		var whole []byte
		length := r.segmenter.NextLen()
		if length == 0 {
			if r.next == r.count {
				if drained || !r.fetch() {
					break
				}
				drained = r.count < receiveBatch
			}
			if whole = r.open(); whole == nil {
				continue
			}
			length = len(whole)
		}
		if length > r.memory.SlotSize() || cache.Take(batch[n:n+1]) == 0 {
			r.segmenter = packet.Segmenter{}
			r.unusable.Add(1)
			continue
		}
		batch[n] = r.memory.Start(batch[n]).WithLen(length)
		if whole != nil {
			copy(r.memory.Bytes(batch[n]), whole)
		} else {
			r.segmenter.Next(r.memory.Bytes(batch[n]))
		}
		n++
	}
	return n
}

func (r *receiver) fetch() bool {
	for i := range r.messages {
		r.messages[i].header.Controllen = uint64(unsafe.Sizeof(r.inboxes[i].control))
	}
	var errno unix.Errno
	r.next = 0
	if r.count, errno = transfer(unix.SYS_RECVMMSG, r.fd, r.messages[:]); errno == unix.EINVAL {
		r.unusable.Add(1) // a kind of segmentation that the header cannot describe
	}
	return r.count > 0
}

// open undoes the offloads on the next message. It returns the packet, or nil
// if it has gone to the segmenter or cannot be used.
func (r *receiver) open() []byte {
	m, in := &r.messages[r.next], &r.inboxes[r.next]
	r.next++
	length := int(m.length) - int(unsafe.Sizeof(in.offloads))
	if m.header.Flags&unix.MSG_TRUNC != 0 || length < packet.EthernetSize {
		r.unusable.Add(1)
		return nil
	}
	data, start := in.data[tagSize:tagSize+length], int(in.offloads.checksumStart)
	if aux := &in.control.aux; aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
		data, start = in.data[:tagSize+length], start+tagSize
		copy(data, data[tagSize:tagSize+12])
		binary.BigEndian.PutUint16(data[12:], aux.Vlan_tpid)
		binary.BigEndian.PutUint16(data[14:], aux.Vlan_tci)
	}
	switch {
	case in.offloads.segmentation != unix.VIRTIO_NET_HDR_GSO_NONE:
		if !r.segmenter.Reset(data, start, int(in.offloads.segmentSize)) {
			r.unusable.Add(1)
		}
		return nil
	case in.offloads.flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 && start < len(data):
		packet.FinishAt(data[start:], int(in.offloads.checksumAt))
	}
	return data
}
