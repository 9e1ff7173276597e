package afpacket

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

const transmitBatch = 256

// transmitter sends frames, and joins consecutive segments into long packets again.
type transmitter struct {
	fd       int
	memory   *frame.Memory
	limits   atomic.Pointer[port.LongPackets]
	waiting  []frame.Frame // those that the socket had no room for
	refused  uint64
	gatherer packet.Gatherer

	// A message has a part for its preamble, and then one for each of its frames.
	messages  [transmitBatch]message
	parts     [2 * transmitBatch]unix.Iovec
	preambles [transmitBatch / 2]preamble // of long packets
	plain     offloads                    // the preamble of any other
}

// message is struct mmsghdr.
type message struct {
	header unix.Msghdr
	_      [2]uint32
}

func (m *message) frames() int { return int(m.header.Iovlen) - 1 }

// preamble is what comes before the payloads of a long packet.
type preamble struct {
	offloads
	headers frame.Head
}

func openTransmitter(o Options, memory *frame.Memory) (*transmitter, error) {
	fd, err := Socket(o.Ifindex)
	if err != nil {
		return nil, err
	}
	// Bypassing the qdisc bypasses tc's egress hook too, which would send the packet back to us.
	err = cmp.Or(unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1), unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1))
	if err == nil && o.Mark != 0 {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(o.Mark))
	}
	if err == nil && o.Speed > 0 {
		// The send buffer is what bounds the packets that wait in the driver. Linux doubles it.
		bytes := float64(o.Speed) / 8 * port.TransmitBacklog.Seconds() / 2
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, int(min(bytes, socketBuffer)))
	} else if err == nil {
		err = setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("setting up an AF_PACKET socket: %w", err), unix.Close(fd))
	}
	t := &transmitter{fd: fd, memory: memory, waiting: make([]frame.Frame, 0, transmitBatch)}
	t.limits.Store(&noLongPackets)
	return t, nil
}

var noLongPackets port.LongPackets

func (t *transmitter) close(cache *frame.Cache) error {
	cache.Free(t.waiting)
	return unix.Close(t.fd)
}

// Room implements port.Transmitter.
func (t *transmitter) Room(cache *frame.Cache) (room, inFlight int) {
	if t.Pending() {
		t.flush(cache)
	}
	if t.Pending() {
		return 0, 0
	}
	return transmitBatch, 0
}

// Transmit implements port.Transmitter.
func (t *transmitter) Transmit(batch []frame.Frame, cache *frame.Cache) {
	t.waiting = append(t.waiting, batch...)
	t.gatherer.Gather(t.memory, t.waiting, t.limits.Load().Burst)
	t.flush(cache)
}

func (t *transmitter) flush(cache *frame.Cache) {
	done := 0
sending:
	for messages := t.compose(t.waiting, t.limits.Load()); len(messages) > 0; {
		// It never blocks, so the Go scheduler need not know of it.
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(t.fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
		switch {
		case errno == 0:
		case errno == unix.EAGAIN || errno == unix.EINTR:
			break sending
		case messages[0].frames() > 1:
			// Past the qdisc, Linux drops a long packet that it would have to cut (__dev_direct_xmit).
			messages = t.compose(t.waiting[done:], &noLongPackets)
			continue
		default: // too long, the link is down, or the device dropped it
			t.refused++
			n = 1
		}
		for i := range n {
			done += messages[i].frames()
		}
		messages = messages[n:]
	}
	cache.Free(t.waiting[:done])
	t.waiting = t.waiting[:copy(t.waiting, t.waiting[done:])]
}

// compose returns the messages that send some frames.
func (t *transmitter) compose(frames []frame.Frame, limits *port.LongPackets) []message {
	messages, parts, preambles := t.messages[:0], t.parts[:], t.preambles[:]
	for len(frames) > 0 {
		n, kind := t.joinable(frames, limits)
		if n == 1 {
			parts[0], parts[1] = part(t.plain.bytes(offloadsSize)), part(packet.Finished(t.memory, frames[0]))
		} else {
			t.join(parts, &preambles[0], frames[:n], kind)
			preambles = preambles[1:]
		}
		messages = messages[:len(messages)+1]
		h := &messages[len(messages)-1].header
		h.Iov, h.Iovlen = &parts[0], uint64(n+1)
		frames, parts = frames[n:], parts[n+1:]
	}
	return messages
}

// joinable returns how many frames go in the next message, and if several, their kind of segmentation.
func (t *transmitter) joinable(frames []frame.Frame, l *port.LongPackets) (n int, kind uint8) {
	s := t.memory.Segment(frames[0])
	if s == nil || len(frames) == 1 {
		return 1, 0
	}
	allowed, kind := l.UDP, uint8(unix.VIRTIO_NET_HDR_GSO_UDP_L4)
	if s.Protocol == packet.TCP && t.memory.Head(frames[0])[s.Network]>>4 == 4 {
		allowed, kind = l.TCP4, unix.VIRTIO_NET_HDR_GSO_TCPV4
	} else if s.Protocol == packet.TCP {
		allowed, kind = l.TCP6, unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	// Linux does not hold a long packet's segments to the MTU, which allows one tag besides.
	link := min(int(s.Network), packet.EthernetSize+tagSize)
	if !allowed || link > packet.EthernetSize && !l.Tagged || frames[0].Len()-link > l.MTU {
		return 1, 0
	}
	most := max(min(len(frames), l.Segments, l.Burst/frames[0].Len()), 1)
	return packet.Joinable(t.memory, frames[:most], l.Bytes), kind
}

// join fills in the parts of a long packet.
func (t *transmitter) join(parts []unix.Iovec, p *preamble, frames []frame.Frame, kind uint8) {
	s := *t.memory.Segment(frames[0])
	p.offloads = offloads{
		flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, segmentation: kind, headersLen: uint16(s.Payload), segmentSize: uint16(frames[0].Len() - int(s.Payload)),
		checksumStart: uint16(s.Transport), checksumAt: uint16(packet.ChecksumField(s.Protocol)),
	}
	packet.Join(&p.headers, t.memory, frames)
	parts[0] = part(p.bytes(offloadsSize + int(s.Payload)))
	for i, f := range frames {
		parts[1+i] = part(t.memory.Bytes(f)[s.Payload:])
	}
}

// Pending implements port.Transmitter.
func (t *transmitter) Pending() bool { return len(t.waiting) > 0 }

// Outcome implements port.Transmitter.
func (t *transmitter) Outcome() (unsent, refused uint64) { return uint64(len(t.waiting)), t.refused }
