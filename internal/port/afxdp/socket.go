// Package afxdp is AF_XDP ports: sockets on one UMEM, and the XDP program that
// steers packets to them. The kernel's side is described in
// Documentation/networking/af_xdp.rst.
package afxdp

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	// headroom is what the kernel keeps in front of a packet in its chunk.
	headroom = 256
	// maxChunk is the largest chunk: a page. Longer packets come in pieces.
	maxChunk = 4096

	// txRing bounds the packets that are with the kernel on their way out.
	txRing = 512

	// optionTxBudget is XDP_MAX_TX_SKB_BUDGET, which lets copy mode send more
	// than 32 packets in one call.
	optionTxBudget = 9
)

// SlotSize returns the size of pool slot that holds a frame of this length.
func SlotSize(length int) int { return max(2048, 1<<bits.Len(uint(length+headroom-1))) }

// ErrLockedMemory means that the frames do not fit under RLIMIT_MEMLOCK.
var ErrLockedMemory = errors.New("the frame pool is larger than the limit on locked memory")

// socket is an AF_XDP socket on one queue of a device. Its receiving half and
// its transmitting half share nothing, and may belong to different workers.
type socket struct {
	fd int
	_  cacheline.Pad
	receiver
	_ cacheline.Pad
	transmitter
	_ cacheline.Pad
}

// ledger counts, for each slot of the pool, the descriptors that the kernel has.
// The kernel never gives back what a vanished device held, so we keep the record.
type ledger []uint8

// binding says where and how a socket is bound.
type binding struct {
	ifindex, queue int
	rxRing, stock  int     // the RX ring's size, and how many frames to keep with the kernel
	flags          uint16  // for a socket that registers the memory
	share          *socket // or the socket whose UMEM, and so whose flags, it takes
}

func openSocket(memory *frame.Memory, cache *frame.Cache, b binding) (_ *socket, err error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("opening an AF_XDP socket: %w", err)
	}
	s := &socket{fd: fd}
	s.receiver = receiver{fd: fd, memory: memory, stock: b.stock, lent: make(ledger, memory.Slots())}
	s.transmitter = transmitter{fd: fd, memory: memory}
	if b.queue == 0 {
		s.transmitter.lent = make(ledger, memory.Slots())
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close(cache))
		}
	}()
	address := &unix.SockaddrXDP{Flags: b.flags | unix.XDP_USE_NEED_WAKEUP, Ifindex: uint32(b.ifindex), QueueID: uint32(b.queue)}
	if b.share != nil {
		address.Flags, address.SharedUmemFD = unix.XDP_SHARED_UMEM, uint32(b.share.fd)
	} else if err := register(fd, memory.All(), min(memory.SlotSize(), maxChunk)); errors.Is(err, unix.ENOBUFS) {
		return nil, ErrLockedMemory
	} else if err != nil {
		return nil, fmt.Errorf("registering the frame pool: %w", err)
	}
	if err := s.mapRings(b); err != nil {
		return nil, err
	}
	// Some drivers never start receiving if the fill ring is empty at bind.
	s.refill(cache)
	if err := bind(fd, address); err != nil {
		return nil, fmt.Errorf("binding queue %d: %w", b.queue, err)
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_XDP, optionTxBudget, txRing) // older kernels keep to 32
	return s, nil
}

// bind waits out EBUSY, since the kernel frees a closed socket's queue lazily.
func bind(fd int, address *unix.SockaddrXDP) error {
	for deadline := time.Now().Add(3 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		if err := unix.Bind(fd, address); !errors.Is(err, unix.EBUSY) || time.Now().After(deadline) {
			return err
		}
	}
}

func (s *socket) mapRings(b binding) error {
	fillRing := 1 << bits.Len(uint(b.stock-1))
	for option, size := range map[int]int{
		unix.XDP_UMEM_FILL_RING: fillRing, unix.XDP_RX_RING: b.rxRing,
		unix.XDP_TX_RING: txRing, unix.XDP_UMEM_COMPLETION_RING: txRing,
	} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, size); err != nil {
			return fmt.Errorf("making a ring of %d: %w", size, err)
		}
	}
	at, err := getsockopt[unix.XDPMmapOffsets](s.fd, unix.XDP_MMAP_OFFSETS)
	if err != nil {
		return fmt.Errorf("locating the rings: %w", err)
	}
	return cmp.Or(
		s.fill.mmap(s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, at.Fr, fillRing),
		s.rx.mmap(s.fd, unix.XDP_PGOFF_RX_RING, at.Rx, b.rxRing),
		s.tx.mmap(s.fd, unix.XDP_PGOFF_TX_RING, at.Tx, txRing),
		s.completion.mmap(s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, at.Cr, txRing),
	)
}

// zeroCopy asks the kernel, since bind falls back to copying without a word.
func (s *socket) zeroCopy() bool {
	options, err := getsockopt[uint32](s.fd, unix.XDP_OPTIONS)
	return err == nil && options&unix.XDP_OPTIONS_ZEROCOPY != 0
}

// missed returns how many packets the kernel dropped on their way to the socket.
func (s *socket) missed() uint64 {
	stats, _ := getsockopt[unix.XDPStatistics](s.fd, unix.XDP_STATISTICS) // zero after an error
	return stats.Rx_dropped + stats.Rx_ring_full + stats.Rx_invalid_descs
}

// close frees the frames that the kernel had, too. A zero-copy driver may go on
// writing to those for a moment unless its device is gone, so in that case the
// pool must not be used again.
func (s *socket) close(cache *frame.Cache) error {
	for _, lent := range []ledger{s.receiver.lent, s.transmitter.lent} {
		for slot, descriptors := range lent {
			if descriptors > 0 {
				cache.FreeOne(frame.At(uint64(slot*s.receiver.memory.SlotSize()), 0))
			}
		}
	}
	if s.joining {
		cache.FreeOne(s.jumbo)
	}
	return errors.Join(s.fill.unmap(), s.rx.unmap(), s.tx.unmap(), s.completion.unmap(), unix.Close(s.fd))
}
