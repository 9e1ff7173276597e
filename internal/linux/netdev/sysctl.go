package netdev

import (
	"net/netip"
	"path"
	"slices"

	"github.com/weir-router/weir/internal/linux/host"
)

// Setting returns net.FAMILY.conf.DEVICE.KEY, or 0 if there is no such setting.
func Setting(family, device, key string) int {
	n, _ := host.ReadNumber(path.Join("/proc/sys/net", family, "conf", device, key))
	return int(n)
}

// Forwarding reports whether the kernel forwards what arrives on a device.
func Forwarding(device string) (ipv4, ipv6 bool) {
	ipv6 = Setting("ipv6", "all", "forwarding") != 0 || Setting("ipv6", device, "force_forwarding") != 0
	return Setting("ipv4", device, "forwarding") != 0, ipv6 && Setting("ipv6", device, "disable_ipv6") == 0
}

// CanRoute reports whether the kernel forwards enough for route mode on a device
// with these addresses. One with no IPv4 address does not need IPv4 forwarding.
func CanRoute(device string, addresses []netip.Addr) bool {
	ipv4, ipv6 := Forwarding(device)
	return ipv4 || ipv6 && !slices.ContainsFunc(addresses, netip.Addr.Is4)
}

// ForwardingCommand is the command that turns on IPv4 forwarding for a device.
func ForwardingCommand(device string) string {
	if Setting("ipv4", "all", "forwarding") != 0 {
		return "sysctl -w net/ipv4/conf/" + device + "/forwarding=1"
	}
	return "sysctl -w net.ipv4.ip_forward=1"
}
