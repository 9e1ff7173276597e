// Package rtnl reads rtnetlink without allocating. The general netlink
// libraries build a large value for each route, which is too slow for a full
// Internet table, and know nothing of nexthop objects.
package rtnl

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

// Message is one netlink message. Body is valid until the next is read.
type Message struct {
	Type, Flags uint16
	Body        []byte
}

// ErrOverrun means that events were lost because they came too fast.
var ErrOverrun = errors.New("netlink events were lost")

// Socket is an rtnetlink socket, for one goroutine.
type Socket struct {
	file   *os.File
	raw    syscall.RawConn
	buffer []byte
}

// Open returns a socket that hears the given RTNLGRP groups.
func Open(groups ...int) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("opening netlink: %w", err)
	}
	s := &Socket{file: os.NewFile(uintptr(fd), "netlink"), buffer: make([]byte, 256<<10)}
	const queue = 16 << 20
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, queue) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, queue) // a small queue only overruns sooner
	}
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	for _, group := range groups {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	if err == nil {
		s.raw, err = s.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("subscribing to netlink: %w", err), s.Close())
	}
	return s, nil
}

// Close closes the socket. Any goroutine may call it; a waiting call then
// returns an error.
func (s *Socket) Close() error { return s.file.Close() }

// read returns one datagram, or none if it may not wait and there is none.
func (s *Socket) read(wait bool) (datagram []byte, err error) {
	failed := s.raw.Read(func(fd uintptr) bool {
		var n int
		if n, err = unix.Read(int(fd), s.buffer); errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			err = nil
			return !wait
		}
		datagram = s.buffer[:max(n, 0)]
		return true
	})
	if errors.Is(err, unix.ENOBUFS) {
		err = ErrOverrun
	}
	return datagram, errors.Join(failed, err)
}

func messages(datagram []byte) iter.Seq[Message] {
	return func(yield func(Message) bool) {
		for len(datagram) >= unix.NLMSG_HDRLEN {
			size := int(native.Uint32(datagram))
			if size < unix.NLMSG_HDRLEN || size > len(datagram) ||
				!yield(Message{native.Uint16(datagram[4:]), native.Uint16(datagram[6:]), datagram[unix.NLMSG_HDRLEN:size]}) {
				return
			}
			datagram = datagram[min(align(size), len(datagram)):]
		}
	}
}

func align(size int) int { return (size + 3) &^ 3 }

// Events waits up to patience for an event, and hands over those that are
// waiting, up to a bound. It returns how many datagrams there were.
func (s *Socket) Events(patience time.Duration, handle func(Message)) (n int, err error) {
	var deadline time.Time
	if patience > 0 {
		deadline = time.Now().Add(patience)
	}
	for ; n < 4096; n++ {
		if n < 2 {
			if err := s.file.SetReadDeadline(deadline); err != nil {
				return n, err
			}
			deadline = time.Time{}
		}
		datagram, err := s.read(n == 0 && patience > 0)
		if len(datagram) == 0 {
			if errors.Is(err, os.ErrDeadlineExceeded) {
				err = nil
			}
			return n, err
		}
		for m := range messages(datagram) {
			handle(m)
		}
	}
	return n, nil
}

// Dump asks for a whole table, on a socket of its own, and hands over each entry.
// header is the request's fixed part.
func Dump(request uint16, header []byte, handle func(Message)) (err error) {
	s, err := Open()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	message := make([]byte, unix.NLMSG_HDRLEN, unix.NLMSG_HDRLEN+len(header))
	native.PutUint32(message, uint32(cap(message)))
	native.PutUint16(message[4:], request)
	native.PutUint16(message[6:], unix.NLM_F_REQUEST|unix.NLM_F_DUMP)
	if _, err := s.file.Write(append(message, header...)); err != nil {
		return err
	}
	for {
		datagram, err := s.read(true)
		if err != nil {
			return err
		}
		for m := range messages(datagram) {
			if m.Type != unix.NLMSG_DONE && m.Type != unix.NLMSG_ERROR {
				handle(m)
			} else if code := -int32(Uint32(m.Body)); code != 0 {
				return unix.Errno(code)
			} else {
				return nil
			}
		}
	}
}

// Attributes yields the type and value of each attribute in b.
func Attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= 4 {
			size := int(native.Uint16(b))
			if size < 4 || size > len(b) || !yield(native.Uint16(b[2:])&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), b[4:size]) {
				return
			}
			b = b[min(align(size), len(b)):]
		}
	}
}

// Uint32 reads a 32-bit value, or 0 if b is too short for one.
func Uint32(b []byte) uint32 {
	if len(b) < 4 {
		return 0
	}
	return native.Uint32(b)
}

// Attribute returns the value of one attribute in b, or nil.
func Attribute(b []byte, wanted uint16) []byte {
	for kind, value := range Attributes(b) {
		if kind == wanted {
			return value
		}
	}
	return nil
}
