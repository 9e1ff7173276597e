package netdev

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// Address is an IP address of one interface.
type Address struct {
	netip.Addr
	Index int
}

// AddressList is the namespace's addresses.
type AddressList []Address

// ListAddresses returns the addresses as they are now.
func ListAddresses() (all AddressList, err error) {
	list, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) { // the change that interrupted it is announced
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	for _, a := range list {
		if address, ok := netip.AddrFromSlice(a.IP); ok {
			all = append(all, Address{address.Unmap(), a.LinkIndex})
		}
	}
	return all, nil
}

// AnyInterface makes Of return every address.
const AnyInterface = 0

// Of returns the addresses of one interface.
func (all AddressList) Of(index int) (addresses []netip.Addr) {
	for _, a := range all {
		if index == AnyInterface || a.Index == index {
			addresses = append(addresses, a.Addr)
		}
	}
	return addresses
}
