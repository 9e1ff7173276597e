package afpacket

import (
	"cmp"
	"encoding/binary"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	macsSize, tagSize = 12, 4
	vlanIDMask        = 1<<12 - 1

	// largest is the longest packet that segmentation offload makes by default.
	largest = 65536 + 64 + frame.OriginSize

	outgoingRing = 2048
	// OutgoingMemory is the bytes that a receiver from OpenOutgoing takes.
	OutgoingMemory = outgoingRing * ringSlot
)

type direction bool

const incoming, outgoing direction = false, true

// Receiver turns what a packet socket sees into the frames that would be on a
// wire: tagged, cut to size, and with their checksums finished.
type Receiver struct {
	fd     int
	memory *frame.Memory
	ring   rxRing

	stripPriorityTags bool
	unlabel           Unlabel // nil for incoming packets
	origin            frame.Origin

	long      []byte // holds a packet that did not fit its slot
	segmenter packet.Segmenter
	lost      atomic.Uint64
}

// Unlabel reads a packet's origin, and returns how many bytes at its start that took.
type Unlabel func(data []byte, o *frame.Origin) (size int)

// OpenOutgoing returns a receiver of all that Linux sends by a device. Each of its frames has an origin.
func OpenOutgoing(ifindex int, memory *frame.Memory, unlabel Unlabel) (*Receiver, error) {
	r, err := openReceiver(ifindex, memory, outgoingRing, outgoing)
	if err == nil {
		r.unlabel = unlabel
	}
	return r, err
}

// OpenIncoming returns a receiver of all that reaches Linux by a device.
func OpenIncoming(ifindex int, memory *frame.Memory) (*Receiver, error) {
	r, err := openReceiver(ifindex, memory, portRing, incoming)
	if err != nil {
		return nil, err
	}
	if err := setFilter(r.fd, []bpf.Instruction{accept}); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// openReceiver returns a receiver that, if it is for incoming packets, has a
// filter that rejects them all.
func openReceiver(ifindex int, memory *frame.Memory, slots int, d direction) (*Receiver, error) {
	fd, err := Socket(ifindex)
	if err != nil {
		return nil, err
	}
	r := &Receiver{fd: fd, memory: memory, long: make([]byte, offloadsSize+largest)}
	if d == outgoing {
		err = setFilter(fd, acceptOutgoing)
	} else {
		err = cmp.Or(setFilter(fd, []bpf.Instruction{reject}), unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	}
	if err = cmp.Or(err, r.ring.create(fd, slots)); err == nil {
		err = Listen(fd, ifindex)
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// FD implements port.Receiver.
func (r *Receiver) FD() int { return r.fd }

// Receive implements port.Receiver.
func (r *Receiver) Receive(batch []frame.Frame, cache *frame.Cache) (n int) {
	for n < len(batch) && r.ring.ready() {
		var whole []byte
		if r.segmenter.NextLen() == 0 {
			whole = r.open()
		}
		length := max(len(whole), r.segmenter.NextLen())
		if length == 0 || length > r.memory.SlotSize()-frame.OriginSize || cache.Take(batch[n:n+1]) == 0 {
			r.segmenter = packet.Segmenter{}
			r.lost.Add(1)
			r.ring.advance()
			continue
		}
		if r.unlabel != nil {
			batch[n] = r.memory.WithOrigin(batch[n], &r.origin).WithLen(length)
		} else {
			batch[n] = r.memory.Start(batch[n]).WithLen(length)
		}
		if whole != nil {
			copy(r.memory.Bytes(batch[n]), whole)
		} else {
			r.segmenter.Next(r.memory.Bytes(batch[n]))
		}
		n++
		if r.segmenter.NextLen() == 0 {
			r.ring.advance()
		}
	}
	return n
}

// Arrival returns when the kernel saw the next packet, or the zero time if there is none.
func (r *Receiver) Arrival() time.Time {
	if !r.ring.ready() {
		return time.Time{}
	}
	return time.Unix(int64(r.ring.header().Sec), int64(r.ring.header().Nsec))
}

// open undoes the offloads on the ring's next packet. It returns the packet, or
// nil if it has gone to the segmenter or cannot be used.
func (r *Receiver) open() []byte {
	h, message := r.ring.header(), r.read()
	at := offloadsSize
	if r.unlabel != nil && len(message) > at {
		at += r.unlabel(message[at:], &r.origin)
	}
	if len(message) < at+packet.EthernetSize {
		return nil
	}
	undone, data := offloadsAt(message), message[at:]
	start := int(undone.checksumStart) - (at - offloadsSize)
	if h.Status&unix.TP_STATUS_VLAN_VALID != 0 && (!r.stripPriorityTags || h.Vlan_tci&vlanIDMask != 0) {
		data, start = message[at-tagSize:], start+tagSize
		copy(data, data[tagSize:tagSize+macsSize])
		binary.BigEndian.PutUint16(data[macsSize:], h.Vlan_tpid)
		binary.BigEndian.PutUint16(data[macsSize+2:], h.Vlan_tci)
	}
	for r.stripPriorityTags && hasPriorityTag(data) {
		copy(data[tagSize:], data[:macsSize])
		data, start = data[tagSize:], start-tagSize
	}
	switch {
	case undone.segmentation != unix.VIRTIO_NET_HDR_GSO_NONE:
		if undone.flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM == 0 {
			start = 0 // merged by the NIC, which does not say where the transport header is
		}
		r.segmenter.Reset(data, start, int(undone.segmentSize))
		return nil
	case undone.flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 && start > 0 && start < len(data):
		packet.FinishAt(data[start:], int(undone.checksumAt))
	}
	return data
}

func hasPriorityTag(frame []byte) bool {
	if len(frame) < packet.EthernetSize+tagSize {
		return false
	}
	tag := binary.BigEndian.Uint32(frame[macsSize:])
	return (tag>>16 == unix.ETH_P_8021Q || tag>>16 == unix.ETH_P_8021AD) && tag&vlanIDMask == 0
}

// read returns the offloads and the whole of the ring's next packet, or nil.
func (r *Receiver) read() []byte {
	h := r.ring.header()
	if h.Snaplen == h.Len {
		return r.ring.contents()
	}
	if h.Status&unix.TP_STATUS_COPY == 0 { // the socket's buffer was full
		return nil
	}
	n, errno := readWhole(r.fd, r.long)
	if errno == unix.ENETDOWN { // reported once, ahead of the packet
		n, errno = readWhole(r.fd, r.long)
	}
	if errno != 0 || n > len(r.long) {
		return nil
	}
	return r.long[:n]
}

// Missed returns how many packets were lost before the engine received them.
//
// It also clears the error that the socket gets when its device goes down, which
// would keep waking the worker. So it must be called after each change of the link.
func (r *Receiver) Missed() uint64 {
	_, _ = unix.GetsockoptInt(r.fd, unix.SOL_SOCKET, unix.SO_ERROR)
	if stats, err := unix.GetsockoptTpacketStats(r.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		r.lost.Add(uint64(stats.Drops)) // reading resets the kernel's count
	}
	return r.lost.Load()
}

// Close closes the socket. No worker may be using it.
func (r *Receiver) Close() error { return errors.Join(r.ring.unmap(), unix.Close(r.fd)) }
