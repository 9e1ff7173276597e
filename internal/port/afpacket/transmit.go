package afpacket

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

const transmitBatch = 256

type transmitter struct {
	fd       int
	memory   *frame.Memory
	waiting  []frame.Frame // those that the socket had no room for
	refused  uint64
	messages [transmitBatch]message
	parts    [transmitBatch]unix.Iovec
}

// message is struct mmsghdr.
type message struct {
	header unix.Msghdr
	_      [2]uint32
}

func openTransmitter(o Options, memory *frame.Memory) (*transmitter, error) {
	fd, err := Socket(o.Ifindex)
	if err != nil {
		return nil, err
	}
	// Bypassing the qdisc bypasses tc's egress hook too, which would send the packet back to us.
	err = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1)
	if err == nil && o.Mark != 0 {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(o.Mark))
	}
	if err == nil && o.Speed > 0 {
		// The send buffer is what bounds the packets that wait in the driver.
		bytes := float64(o.Speed) / 8 * port.TransmitBacklog.Seconds()
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, int(min(bytes, socketBuffer)))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("setting up an AF_PACKET socket: %w", err), unix.Close(fd))
	}
	t := &transmitter{fd: fd, memory: memory, waiting: make([]frame.Frame, 0, transmitBatch)}
	for i := range t.messages {
		t.messages[i].header = unix.Msghdr{Iov: &t.parts[i], Iovlen: 1}
	}
	return t, nil
}

func (t *transmitter) close(cache *frame.Cache) error {
	cache.Free(t.waiting)
	return unix.Close(t.fd)
}

// Room implements port.Transmitter.
func (t *transmitter) Room(cache *frame.Cache) (room, inFlight int) {
	t.flush(cache)
	if t.Pending() {
		return 0, 0
	}
	return transmitBatch, 0
}

// Transmit implements port.Transmitter.
func (t *transmitter) Transmit(batch []frame.Frame, cache *frame.Cache) {
	t.waiting = append(t.waiting, batch...)
	t.flush(cache)
}

func (t *transmitter) flush(cache *frame.Cache) {
	for i, f := range t.waiting {
		t.parts[i] = unix.Iovec{Base: &t.memory.Head(f)[0], Len: uint64(f.Len())}
	}
	done := 0
	for done < len(t.waiting) {
		// It never blocks, so the Go scheduler need not know of it.
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(t.fd), uintptr(unsafe.Pointer(&t.messages[done])), uintptr(len(t.waiting)-done), unix.MSG_DONTWAIT, 0, 0)
		if errno == unix.EAGAIN || errno == unix.EINTR {
			break
		}
		if errno != 0 { // too long, the link is down, or the device dropped it
			t.refused++
			n = 1
		}
		done += int(n)
	}
	cache.Free(t.waiting[:done])
	t.waiting = t.waiting[:copy(t.waiting, t.waiting[done:])]
}

// Pending implements port.Transmitter.
func (t *transmitter) Pending() bool { return len(t.waiting) > 0 }

// Outcome implements port.Transmitter.
func (t *transmitter) Outcome() (unsent, refused uint64) { return uint64(len(t.waiting)), t.refused }
