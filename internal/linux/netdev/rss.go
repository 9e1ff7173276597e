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
	old, err := d.rssTable()
	if err != nil || spread(old) <= queues {
		return nil, err
	}
	if err := d.setRSSTable(evenTable(len(old), queues)); err != nil {
		return nil, err
	}
	if slices.Equal(old, evenTable(len(old), d.Queues)) {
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

// KeepRSSNarrow repeats NarrowRSS if the table is a default one again, and reports
// whether it was. ixgbe rebuilds its table at every reset (ixgbe_setup_reta). An
// uneven table is the operator's, and stays.
func (d Device) KeepRSSNarrow(queues int) (bool, error) {
	table, err := d.rssTable()
	if err != nil || spread(table) <= queues || !slices.Equal(table, evenTable(len(table), spread(table))) {
		return false, err
	}
	err = d.setRSSTable(evenTable(len(table), queues))
	return err == nil, err
}

// rssTable returns the queue of each entry, or nil if the device has no table.
func (d Device) rssTable() ([]uint32, error) {
	size, err := indirection(d.Name, unix.ETHTOOL_GRXFHINDIR, nil)
	if err != nil || size == 0 {
		return nil, nil //nolint:nilerr // a driver with no table answers with an error
	}
	table := make([]uint32, size)
	if _, err := indirection(d.Name, unix.ETHTOOL_GRXFHINDIR, table); err != nil {
		return nil, fmt.Errorf("reading the RSS table: %w", err)
	}
	return table, nil
}

func (d Device) setRSSTable(table []uint32) error {
	if _, err := indirection(d.Name, unix.ETHTOOL_SRXFHINDIR, table); err != nil {
		return fmt.Errorf("changing the RSS table: %w", err)
	}
	return nil
}

// spread returns over how many of the first queues a table reaches.
func spread(table []uint32) int {
	if len(table) == 0 {
		return 0
	}
	return int(slices.Max(table)) + 1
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
