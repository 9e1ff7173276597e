package afxdp

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file holds the package's casts and raw system calls.

// kernelRing is one of a socket's four rings, mapped from the kernel. We write
// producer on the fill and TX rings, and consumer on the RX and completion
// rings; the kernel writes the other index, and flags.
type kernelRing[T uint64 | unix.XDPDesc] struct {
	mapping                   []byte
	producer, consumer, flags *atomic.Uint32
	slots                     []T
	next                      uint32 // our index, which is ahead of the shared one until published
}

// create makes the ring and maps it. With a size of 0 it does nothing.
func (r *kernelRing[T]) create(fd, option int, page int64, at unix.XDPRingOffset, size int) (err error) {
	if size == 0 {
		return nil
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_XDP, option, size); err != nil {
		return fmt.Errorf("making a ring of %d: %w", size, err)
	}
	var slot T
	r.mapping, err = unix.Mmap(fd, page, int(at.Desc)+size*int(unsafe.Sizeof(slot)),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return fmt.Errorf("mapping a ring: %w", err)
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.mapping[offset])) }
	r.producer, r.consumer, r.flags = word(at.Producer), word(at.Consumer), word(at.Flags)
	r.slots = unsafe.Slice((*T)(unsafe.Pointer(&r.mapping[at.Desc])), size)
	return nil
}

func (r *kernelRing[T]) unmap() error {
	if r.mapping == nil {
		return nil
	}
	return unix.Munmap(r.mapping)
}

// run returns up to n slots from our index on, as far as the ring's end.
func (r *kernelRing[T]) run(n int) []T {
	slots := r.slots[int(r.next)&(len(r.slots)-1):]
	return slots[:min(n, len(slots))]
}

// ready returns how many entries the kernel has produced for us.
func (r *kernelRing[T]) ready() int { return int(r.producer.Load() - r.next) }

// unread returns how many of our entries the kernel has not consumed.
func (r *kernelRing[T]) unread() int { return int(r.next - r.consumer.Load()) }

func (r *kernelRing[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

func getsockopt[T unix.XDPMmapOffsets | unix.XDPStatistics | uint32](fd, option int) (value T, err error) {
	size := uint32(unsafe.Sizeof(value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(&value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return value, errno
	}
	return value, nil
}

// register gives the kernel the memory.
func register(fd int, memory []byte, chunk int, flags uint32) error {
	reg := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&memory[0]))), Len: uint64(len(memory)), Size: uint32(chunk), Flags: flags}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&reg)), unsafe.Sizeof(reg), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

// kick makes an empty sendto or recvfrom. It never blocks, so the Go scheduler
// need not know of it.
func kick(call uintptr, fd int) unix.Errno {
	_, _, errno := unix.RawSyscall6(call, uintptr(fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

// wakeup makes a zero-copy driver look at the fill ring again. recvfrom would not
// on a busy-polled socket, even if the driver has since replaced its NAPI instance.
func wakeup(fd int) {
	polled, immediately := unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}, unix.Timespec{}
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&polled)), 1, uintptr(unsafe.Pointer(&immediately)), 0, 0, 0) // the flag stays set if it fails
}
