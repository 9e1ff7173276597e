package engine

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/port"
)

// sleeper blocks a worker until its doorbell rings or a receive queue has packets.
//
// The queues sit in an epoll set, which visits only those that are ready. Polling
// a zero-copy socket directly would wake its driver at every sleep. The set is
// itself polled, because ppoll takes a timeout in nanoseconds on every kernel.
type sleeper struct {
	doorbell *port.Doorbell
	polled   [2]unix.PollFd // the doorbell and the set
}

func newSleeper() (*sleeper, error) {
	doorbell, err := port.NewDoorbell()
	if err != nil {
		return nil, err
	}
	return &sleeper{doorbell, [2]unix.PollFd{{Fd: int32(doorbell.FD()), Events: unix.POLLIN}, {Fd: -1, Events: unix.POLLIN}}}, nil
}

// watch replaces the set.
func (s *sleeper) watch(sources []source) error {
	if s.polled[1].Fd >= 0 {
		if err := unix.Close(int(s.polled[1].Fd)); err != nil {
			return err
		}
		s.polled[1].Fd = -1
	}
	if len(sources) == 0 {
		return nil
	}
	set, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	s.polled[1].Fd = int32(set)
	for _, source := range sources {
		if err == nil && source.FD() >= 0 {
			err = unix.EpollCtl(set, unix.EPOLL_CTL_ADD, source.FD(), &unix.EpollEvent{Events: unix.EPOLLIN})
		}
	}
	if err != nil {
		return fmt.Errorf("watching the receive queues: %w", err)
	}
	return nil
}

// sleep waits for at most timeout. Whatever ends the wait, errors included, the
// next pass finds out why.
//
// A short sleep is hidden from the Go scheduler: a system call that it knows of
// wakes its monitor thread, which at moderate rates costs more than the packets
// do. The runtime's preemption signal still ends the wait.
func (s *sleeper) sleep(timeout time.Duration, long bool) {
	if long {
		limit := unix.NsecToTimespec(int64(min(timeout, time.Hour)))
		_, _ = unix.Ppoll(s.polled[:], &limit, nil)
	} else {
		limit := unix.NsecToTimespec(int64(min(timeout, longIdle)))
		_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&s.polled)), uintptr(len(s.polled)), uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
	}
	if s.polled[0].Revents != 0 {
		s.doorbell.Clear()
	}
}

// nap leaves the CPU for a time, whatever arrives.
func (*sleeper) nap(length time.Duration) {
	limit := unix.NsecToTimespec(int64(length))
	_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, 0, 0, uintptr(unsafe.Pointer(&limit)), 0, 0, 0) // a signal only shortens it
}

func (s *sleeper) close() error { return errors.Join(s.watch(nil), s.doorbell.Close()) }
