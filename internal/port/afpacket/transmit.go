package afpacket

import (
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet/frame"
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

func (t *transmitter) init(fd int, memory *frame.Memory) {
	t.fd, t.memory, t.waiting = fd, memory, make([]frame.Frame, 0, transmitBatch)
	for i := range t.messages {
		t.messages[i].header = unix.Msghdr{Iov: &t.parts[i], Iovlen: 1}
	}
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
		n, errno := transfer(unix.SYS_SENDMMSG, t.fd, t.messages[done:len(t.waiting)])
		if errno == unix.EAGAIN || errno == unix.EINTR {
			break
		}
		if errno != 0 { // too long, the link is down, or the device dropped it
			t.refused++
			n = 1
		}
		done += n
	}
	cache.Free(t.waiting[:done])
	t.waiting = t.waiting[:copy(t.waiting, t.waiting[done:])]
}

// Pending implements port.Transmitter.
func (t *transmitter) Pending() bool { return len(t.waiting) > 0 }

// Outcome implements port.Transmitter.
func (t *transmitter) Outcome() (unsent, refused uint64) { return uint64(len(t.waiting)), t.refused }
