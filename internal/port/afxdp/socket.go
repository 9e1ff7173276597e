package afxdp

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/packet/frame"
)

// ErrLockedMemory means that the frames do not fit under RLIMIT_MEMLOCK.
var ErrLockedMemory = errors.New("the frame pool is larger than the limit on locked memory")

// socket is an AF_XDP socket and those of the four rings that it has. The fill
// and completion rings belong to the first socket on a queue.
type socket struct {
	_    cacheline.Pad
	fd   int
	rx   kernelRing[unix.XDPDesc]
	fill kernelRing[uint64]
	peak int // the most that rx has had waiting
	_    cacheline.Pad

	tx         kernelRing[unix.XDPDesc]
	completion kernelRing[uint64]
	_          cacheline.Pad

	unlent atomic.Uint64 // descriptors from the kernel for a frame that it did not have
}

// ringSizes are powers of two, or 0 for a ring that the socket does not have.
type ringSizes struct{ rx, fill, tx, completion int }

// binding says where and how a socket is bound.
type binding struct {
	ifindex, queue int
	flags          uint16  // for a socket that registers the memory
	share          *socket // or the socket whose UMEM, and so whose flags, it takes
}

// umemFlags says how the memory is registered. Our chunks are aligned, but in
// unaligned mode the kernel reuses a few of its records for them, and does not keep
// a cold one for each, which is faster. Zero-copy does without that: a driver that
// gives a frame twice would corrupt the list of those records (xp_release), and
// mlx5 would take a slower mapping (mlx5e_mpwrq_umr_mode).
func (b binding) umemFlags() uint32 {
	if b.flags&unix.XDP_COPY == 0 {
		return 0
	}
	return unix.XDP_UMEM_UNALIGNED_CHUNK_FLAG
}

// newSocket returns a socket that is ready to bind.
func newSocket(memory *frame.Memory, sizes ringSizes, b binding) (*socket, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening an AF_XDP socket: %w", err)
	}
	s := &socket{fd: fd}
	if b.share == nil {
		err = register(fd, memory.All(), min(memory.SlotSize(), maxChunk), b.umemFlags())
	}
	switch {
	case errors.Is(err, unix.ENOBUFS):
		err = ErrLockedMemory
	case err != nil:
		err = fmt.Errorf("registering the frame pool: %w", err)
	default:
		err = s.mapRings(sizes)
	}
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *socket) mapRings(sizes ringSizes) error {
	at, err := getsockopt[unix.XDPMmapOffsets](s.fd, unix.XDP_MMAP_OFFSETS)
	if err != nil {
		return fmt.Errorf("locating the rings: %w", err)
	}
	return cmp.Or(
		s.fill.create(s.fd, unix.XDP_UMEM_FILL_RING, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, sizes.fill),
		s.rx.create(s.fd, unix.XDP_RX_RING, unix.XDP_PGOFF_RX_RING, at.Rx, sizes.rx),
		s.tx.create(s.fd, unix.XDP_TX_RING, unix.XDP_PGOFF_TX_RING, at.Tx, sizes.tx),
		s.completion.create(s.fd, unix.XDP_UMEM_COMPLETION_RING, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr, sizes.completion),
	)
}

// bind waits out EBUSY, since the kernel frees a closed socket's queue lazily.
func (s *socket) bind(b binding) error {
	address := &unix.SockaddrXDP{Flags: b.flags | unix.XDP_USE_NEED_WAKEUP, Ifindex: uint32(b.ifindex), QueueID: uint32(b.queue)}
	if b.share != nil {
		address.Flags, address.SharedUmemFD = unix.XDP_SHARED_UMEM, uint32(b.share.fd)
	}
	err := unix.Bind(s.fd, address)
	for deadline := time.Now().Add(10 * time.Second); errors.Is(err, unix.EBUSY) && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
		err = unix.Bind(s.fd, address)
	}
	if err != nil {
		return fmt.Errorf("binding queue %d: %w", b.queue, err)
	}
	return nil
}

// awaitRelease returns once a zero-copy driver has stopped writing to the frames
// of a closed socket. The kernel frees the queue only after that, so it is when
// another socket can be bound there, or when the device or the queue has gone.
func awaitRelease(ifindex, queue int) error {
	memory, err := frame.Map(1, maxChunk)
	if err != nil {
		return err
	}
	b := binding{ifindex: ifindex, queue: queue, flags: unix.XDP_COPY}
	s, err := newSocket(&memory, ringSizes{rx: 1, fill: 1, completion: 1}, b)
	if err == nil {
		if busy := s.bind(b); errors.Is(busy, unix.EBUSY) {
			err = fmt.Errorf("the driver did not give up its frames: %w", busy)
		}
		err = errors.Join(err, s.close())
	}
	return errors.Join(err, memory.Close())
}

// preferBusyPoll makes recvfrom run the driver's NAPI poll once.
func (s *socket) preferBusyPoll() error {
	const microseconds, budget = 20, 64 // any time above 0 will do for a call that does not block
	return cmp.Or(
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL, 1),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL, microseconds),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL_BUDGET, budget),
	)
}

// hasNAPI reports whether the kernel knows which NAPI instance to run for the socket.
// Linux 6.1 learns that from the first packet, 7.3 at bind, and with some drivers neither does.
func (s *socket) hasNAPI() bool {
	id, err := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_INCOMING_NAPI_ID)
	return err == nil && id != 0
}

// zeroCopy asks the kernel, since bind falls back to copying without a word.
func (s *socket) zeroCopy() bool {
	options, err := getsockopt[uint32](s.fd, unix.XDP_OPTIONS)
	return err == nil && options&unix.XDP_OPTIONS_ZEROCOPY != 0
}

// FD implements port.Receiver.
func (s *socket) FD() int { return s.fd }

// Peak implements port.Gauged.
func (s *socket) Peak() int { return s.peak }

// missed returns how many packets the kernel dropped on their way to the socket.
func (s *socket) missed() uint64 {
	stats, _ := getsockopt[unix.XDPStatistics](s.fd, unix.XDP_STATISTICS) // zero after an error
	return stats.Rx_dropped + stats.Rx_ring_full + stats.Rx_invalid_descs
}

func (s *socket) close() error {
	return errors.Join(s.fill.unmap(), s.rx.unmap(), s.tx.unmap(), s.completion.unmap(), unix.Close(s.fd))
}

// ledger counts, for each slot of the pool, the descriptors that the kernel has.
// The kernel never gives back what a closed socket held, so we keep the record.
type ledger []uint8

// has reports whether the kernel has the frame in a slot, which may be outside the pool.
func (l ledger) has(slot int) bool { return uint(slot) < uint(len(l)) && l[slot] > 0 }

func (l ledger) reclaim(memory *frame.Memory, cache *frame.Cache) {
	for slot, descriptors := range l {
		if descriptors > 0 {
			cache.FreeOne(frame.At(uint64(slot*memory.SlotSize()), 0))
		}
	}
}
