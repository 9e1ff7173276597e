package engine

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/port"
)

// fewSources is how many queues are cheaper to poll one by one than in a set.
const fewSources = 8

// sleeper blocks a worker until its doorbell rings or a receive queue has packets.
//
// A NIC's queues sit in an epoll set, which visits only those that are ready. Polling
// a zero-copy socket directly would wake its driver at every sleep. But a set costs
// the producer a callback for each delivery, which on a virtual device is each packet,
// so a few such queues are polled directly. The set is itself polled, because ppoll
// takes a timeout in nanoseconds on every kernel.
type sleeper struct {
	doorbell *port.Doorbell
	set      int           // or -1
	polled   []unix.PollFd // the doorbell first
}

func newSleeper() (*sleeper, error) {
	doorbell, err := port.NewDoorbell()
	if err != nil {
		return nil, err
	}
	return &sleeper{doorbell, -1, []unix.PollFd{readable(doorbell.FD())}}, nil
}

func readable(fd int) unix.PollFd { return unix.PollFd{Fd: int32(fd), Events: unix.POLLIN} }

// watch replaces the queues that end a sleep.
func (s *sleeper) watch(sources []source) (err error) {
	if s.set >= 0 {
		err = unix.Close(s.set)
	}
	s.set, s.polled = -1, s.polled[:1]
	for _, source := range sources {
		switch {
		case source.FD() < 0:
		case source.poller == nil && len(sources) <= fewSources:
			s.polled = append(s.polled, readable(source.FD()))
		default:
			err = errors.Join(err, s.addToSet(source.FD()))
		}
	}
	if err != nil {
		return fmt.Errorf("watching the receive queues: %w", err)
	}
	return nil
}

func (s *sleeper) addToSet(fd int) (err error) {
	if s.set < 0 {
		if s.set, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
			return err
		}
		s.polled = append(s.polled, readable(s.set))
	}
	return unix.EpollCtl(s.set, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN})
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
		_, _ = unix.Ppoll(s.polled, &limit, nil)
	} else {
		limit := unix.NsecToTimespec(int64(min(timeout, longIdle)))
		_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&s.polled[0])), uintptr(len(s.polled)), uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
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
