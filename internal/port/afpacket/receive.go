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

	// largest is the longest packet that segmentation offload can be set to make (GSO_MAX_SIZE).
	largest = 8*65535 + 64 + frame.OriginSize
	// mostScattered is the most segments that are read straight into their frames.
	mostScattered = 256

	outgoingRing = 2048
	// OutgoingMemory is the bytes that a receiver from OpenOutgoing takes.
	OutgoingMemory = outgoingRing * ringSlot
)

type direction bool

const incoming, outgoing direction = false, true

// Receiver turns what a packet socket sees into the frames that would be on a
// wire: tagged, cut to size, and but for segments with their checksums finished.
//
// Of a long packet the ring shows the start. That says where the segments begin, so
// one system call puts each payload in a frame of its own, and no byte is copied twice.
type Receiver struct {
	fd     int
	memory *frame.Memory
	ring   rxRing

	stripPriorityTags bool
	unlabel           Unlabel // nil for incoming packets
	origin            frame.Origin

	long      []byte // has room for a packet that did not fit its slot
	unread    int    // its length while it is still in the socket's buffer, or 0
	segmenter packet.Segmenter
	parts     [1 + mostScattered]unix.Iovec
	skipped   [ringSlot]byte // takes the headers that the ring has already shown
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
		if r.segmenter.Left() == 0 {
			whole = r.open()
		}
		switch left := r.segmenter.Left(); {
		case left == 0:
			n += r.takeWhole(whole, batch[n:n+1], cache)
		case r.unread > 0 && n > 0 && left > len(batch)-n: // it may fit the next batch
			return n
		default:
			n += r.takeSegments(batch[n:min(n+left, len(batch), n+mostScattered)], cache)
		}
		if r.segmenter.Left() == 0 {
			r.ring.advance()
		}
	}
	return n
}

func (r *Receiver) fits(length int) bool { return length <= r.memory.SlotSize()-frame.OriginSize }

// takeWhole copies a packet to a frame, and returns 1 unless it is lost.
func (r *Receiver) takeWhole(data []byte, out []frame.Frame, cache *frame.Cache) int {
	if data == nil || !r.fits(len(data)) || cache.Take(out) == 0 {
		return r.lose()
	}
	if r.unlabel != nil {
		out[0] = r.memory.WithOrigin(out[0], &r.origin).WithLen(len(data))
	} else {
		out[0] = r.memory.Start(out[0]).WithLen(len(data))
	}
	copy(r.memory.Bytes(out[0]), data)
	return 1
}

// takeSegments fills out with the next segments and returns how many, or loses all that are left.
func (r *Receiver) takeSegments(out []frame.Frame, cache *frame.Cache) int {
	s, headers := &r.segmenter, r.segmenter.HeadersLen()
	if n := cache.Take(out); n < len(out) || !r.fits(headers+len(s.Payload(0))) {
		cache.Free(out[:n])
		return r.lose()
	}
	for i, f := range out {
		if r.unlabel != nil {
			f = r.memory.WithOrigin(f, &r.origin)
		} else {
			f = r.memory.ForSegment(f)
		}
		out[i] = f.WithLen(headers + len(s.Payload(i)))
	}
	if !r.fill(out) {
		cache.Free(out)
		return r.lose()
	}
	for _, f := range out {
		r.memory.SetSegment(f, s.Next(r.memory.Bytes(f)))
	}
	return len(out)
}

// fill gives the next segments their payloads, and reports whether it could.
func (r *Receiver) fill(out []frame.Frame) bool {
	s, headers := &r.segmenter, r.segmenter.HeadersLen()
	if r.unread > 0 {
		payloadAt := len(r.long) - cap(s.Payload(0))
		parts := append(r.parts[:0], part(r.skipped[:payloadAt]))
		if len(out) == s.Left() {
			for _, f := range out {
				parts = append(parts, part(r.memory.Bytes(f)[headers:]))
			}
			return r.read(parts)
		}
		if !r.read(append(parts, part(r.long[payloadAt:]))) {
			return false
		}
	}
	for i, f := range out {
		copy(r.memory.Bytes(f)[headers:], s.Payload(i))
	}
	return true
}

// read takes the unread packet from the socket's buffer, and reports whether it was as the ring said.
func (r *Receiver) read(parts []unix.Iovec) bool {
	want := r.unread
	r.unread = 0
	return readLong(r.fd, parts) == want
}

// lose gives up what is left of the ring's next packet, and returns 0.
func (r *Receiver) lose() int {
	if r.unread > 0 {
		r.read(nil)
	}
	r.lost.Add(uint64(max(r.segmenter.Left(), 1)))
	r.segmenter = packet.Segmenter{}
	return 0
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
	h := r.ring.header()
	message, shown := r.peek()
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
		data, start = packet.WithoutJumbo(data, start)
		r.segmenter.Reset(data, start, int(undone.segmentSize))
		r.segmenter.KeepCWR = undone.segmentation&unix.VIRTIO_NET_HDR_GSO_ECN == 0
		if len(message)-len(data)+r.segmenter.HeadersLen() > shown {
			r.segmenter = packet.Segmenter{}
		}
		if r.segmenter.Left() > 0 && h.Snaplen < h.Len && r.unread == 0 { // the socket's buffer was full
			r.lost.Add(uint64(r.segmenter.Left() - 1))
			r.segmenter = packet.Segmenter{}
		}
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

// peek returns the ring's next packet with its offloads in front, or nil. Of one that is to
// be cut, only the first bytes are there yet. It says how many.
func (r *Receiver) peek() (message []byte, shown int) {
	const longestTCPHeader = 60
	h, start := r.ring.header(), r.ring.contents()
	if h.Snaplen == h.Len {
		return start, len(start)
	}
	size, undone := offloadsSize+int(h.Len), offloadsAt(start)
	if h.Status&unix.TP_STATUS_COPY != 0 { // or else the socket's buffer was full
		r.unread = size
	}
	switch {
	case size > len(r.long):
	case undone.segmentation != unix.VIRTIO_NET_HDR_GSO_NONE:
		if undone.flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
			start = start[:min(len(start), offloadsSize+int(undone.checksumStart)+longestTCPHeader)]
		}
		return r.long[:size], copy(r.long, start)
	case r.unread > 0 && r.read(append(r.parts[:0], part(r.long))):
		return r.long[:size], size
	}
	return nil, 0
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
