package engine

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Bell wakes a thread that sleeps in poll, and costs no system call while that
// thread is awake. The sleeper calls Arm, looks for work once more, and polls
// FD. Whoever adds work calls Ring afterwards. Both are full barriers, so
// either the sleeper sees the work or the ringer sees the sleeper.
type Bell struct {
	_     pad
	armed atomic.Bool
	fd    int
	_     pad
}

// NewBell returns a bell that is not armed.
func NewBell() (*Bell, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, fmt.Errorf("making an eventfd: %w", err)
	}
	return &Bell{fd: fd}, nil
}

// FD polls readable once an armed bell has been rung.
func (b *Bell) FD() int { return b.fd }

// Arm asks for the next Ring to be heard.
func (b *Bell) Arm() { b.armed.Store(true) }

// Disarm undoes Arm.
func (b *Bell) Disarm() { b.armed.Store(false) }

// Ring wakes the sleeper, if there is one.
func (b *Bell) Ring() {
	if b.armed.Swap(false) {
		one := uint64(1)
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(b.fd), uintptr(unsafe.Pointer(&one)), 8) // fails only if already readable
	}
}

// Silence makes FD unreadable again.
func (b *Bell) Silence() {
	var count uint64
	_, _, _ = unix.RawSyscall(unix.SYS_READ, uintptr(b.fd), uintptr(unsafe.Pointer(&count)), 8) // fails only if already silent
}

// Close frees the bell.
func (b *Bell) Close() error { return unix.Close(b.fd) }
