package port

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/cacheline"
)

// Doorbell wakes a thread that sleeps in poll, and costs no system call while that
// thread is awake. The sleeper calls Arm, looks for work once more, and polls
// FD. Whoever adds work calls Ring afterwards. Both are full barriers, so
// either the sleeper sees the work or the ringer sees the sleeper.
type Doorbell struct {
	_     cacheline.Pad
	armed atomic.Bool
	fd    int
	_     cacheline.Pad
}

// NewDoorbell returns a doorbell that is not armed.
func NewDoorbell() (*Doorbell, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("making an eventfd: %w", err)
	}
	return &Doorbell{fd: fd}, nil
}

// FD polls readable once an armed doorbell has been rung.
func (b *Doorbell) FD() int { return b.fd }

// Arm asks for the next Ring to be heard.
func (b *Doorbell) Arm() { b.armed.Store(true) }

// Disarm undoes Arm.
func (b *Doorbell) Disarm() { b.armed.Store(false) }

// Ring wakes the sleeper, if there is one.
func (b *Doorbell) Ring() {
	if b.armed.Swap(false) {
		one := uint64(1)
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(b.fd), uintptr(unsafe.Pointer(&one)), 8) // fails only if already readable
	}
}

// Clear makes FD unreadable again.
func (b *Doorbell) Clear() {
	var count uint64
	_, _, _ = unix.RawSyscall(unix.SYS_READ, uintptr(b.fd), uintptr(unsafe.Pointer(&count)), 8) // fails only if already clear
}

// Close frees the doorbell.
func (b *Doorbell) Close() error { return unix.Close(b.fd) }
