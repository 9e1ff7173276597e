package netdev

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// NarrowRSS spreads the device's flows over its first queues alone. That takes no
// reset, as changing the number of channels would. It returns a nil Undo if the
// device has no RSS table, or uses no other queues anyway.
func (d Device) NarrowRSS(queues int) (Undo, error) {
	size, err := indirection(d.Name, unix.ETHTOOL_GRXFHINDIR, nil)
	if err != nil || size == 0 {
		return nil, nil //nolint:nilerr // a driver with no table answers with an error
	}
	old := make([]uint32, size)
	if _, err := indirection(d.Name, unix.ETHTOOL_GRXFHINDIR, old); err != nil {
		return nil, fmt.Errorf("reading the RSS table: %w", err)
	}
	if int(slices.Max(old)) < queues {
		return nil, nil
	}
	if _, err := indirection(d.Name, unix.ETHTOOL_SRXFHINDIR, evenTable(size, queues)); err != nil {
		return nil, fmt.Errorf("changing the RSS table: %w", err)
	}
	if slices.Equal(old, evenTable(size, d.Queues)) {
		old = nil // asks for the default, which then follows the number of channels again
	}
	return func() error {
		name := currentName(d.Index)
		if name == "" {
			return nil
		}
		if _, err := indirection(name, unix.ETHTOOL_SRXFHINDIR, old); err != nil {
			return fmt.Errorf("putting the RSS table back: %w; reset it with: ethtool -X %s default", err, name)
		}
		return nil
	}, nil
}

func evenTable(size, queues int) []uint32 {
	table := make([]uint32, size)
	for i := range table {
		table[i] = uint32(i % queues)
	}
	return table
}

// indirection gets or sets a table by struct ethtool_rxfh_indir, and returns the
// table's size. The ethtool package can set only even and weighted ones.
func indirection(device string, command uint32, table []uint32) (size int, err error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	words := append([]uint32{command, uint32(len(table))}, table...)
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *uint32
		_    [16]byte
	}{data: &words[0]}
	copy(request.name[:unix.IFNAMSIZ-1], device)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		err = errno
	}
	runtime.KeepAlive(words)
	copy(table, words[2:])
	return int(words[1]), errors.Join(err, unix.Close(fd))
}
