package netdev

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
)

// deferral keeps a queue's interrupt off for two empty polls, and has a timer poll
// it after 100 µs if no worker has (Documentation/networking/napi.rst).
var deferral = map[string]string{"napi_defer_hard_irqs": "2", "gro_flush_timeout": "100000"}

// DeferInterrupts lets busy polling stand in for the device's interrupts. It
// returns a nil Undo if the operator has already chosen values for that.
func (d Device) DeferInterrupts() (_ Undo, err error) {
	folder, err := d.Sysfs()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	old := map[string]string{}
	for file := range deferral {
		old[file] = folder.Read(file)
	}
	if old["napi_defer_hard_irqs"] != "0" {
		return nil, nil
	}
	if err := writeAll(folder, deferral); err != nil {
		_ = writeAll(folder, old) // what could not be written needs no putting back
		return nil, fmt.Errorf("deferring interrupts: %w", err)
	}
	return func() error {
		link, err := netlink.LinkByIndex(d.Index)
		if err != nil {
			return nil //nolint:nilerr // the device has gone
		}
		folder, err := linkOf(link).Sysfs()
		if err != nil {
			return err
		}
		return errors.Join(writeAll(folder, old), folder.Close())
	}, nil
}

func writeAll(folder Sysfs, files map[string]string) (err error) {
	for file, text := range files {
		err = errors.Join(err, folder.Write(file, text))
	}
	return err
}
