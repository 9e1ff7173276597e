package kernel

import (
	"fmt"
	"math"
	"net/netip"
	"os"
	"path"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Capable reports whether the process has a capability in its user namespace.
func Capable(capability int) bool {
	var data [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &data[0])
	return err == nil && data[capability/32].Effective&(1<<(capability%32)) != 0
}

// InUserNamespace reports whether the process's capabilities are only those of
// a user namespace, which do not reach to loading XDP programs.
func InUserNamespace() bool {
	text, err := os.ReadFile("/proc/self/uid_map")
	return err == nil && strings.Join(strings.Fields(string(text)), " ") != "0 0 4294967295"
}

// MayLoadXDP reports whether the process is privileged enough for XDP.
func MayLoadXDP() bool {
	return !InUserNamespace() && Capable(unix.CAP_NET_ADMIN) && (Capable(unix.CAP_BPF) || Capable(unix.CAP_SYS_ADMIN))
}

// GrantCommand is the command that gives this binary what a router needs.
func GrantCommand() string {
	binary, err := os.Executable()
	if err != nil {
		binary = "router"
	}
	return "sudo setcap cap_net_admin,cap_net_raw,cap_bpf,cap_perfmon,cap_ipc_lock+ep " + binary
}

// LockableMemory returns how many bytes the process could lock.
func LockableMemory() uint64 {
	var limit unix.Rlimit
	if Capable(unix.CAP_IPC_LOCK) || unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) != nil {
		return math.MaxUint64
	}
	return limit.Max
}

// RaiseMemoryLock lifts the soft limit on locked memory to the hard one, if it can.
func RaiseMemoryLock() {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil {
		_ = unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: limit.Max, Max: limit.Max}) // registering the pool reports a shortfall
	}
}

// AvailableMemory returns how many bytes the process could still use: what the
// machine has available, or less if a control group says so.
func AvailableMemory() int64 {
	available := int64(math.MaxInt64)
	info, _ := os.ReadFile("/proc/meminfo") // without these files there is no known bound
	if _, rest, ok := strings.Cut(string(info), "MemAvailable:"); ok {
		if _, err := fmt.Sscan(rest, &available); err == nil {
			available <<= 10
		}
	}
	groups, _ := os.ReadFile("/proc/self/cgroup")
	_, group, _ := strings.Cut(string(groups), "0::")
	for group = path.Clean("/" + strings.TrimSpace(group)); ; group = path.Dir(group) {
		if limit, ok := readNumber("/sys/fs/cgroup" + group + "/memory.max"); ok {
			available = min(available, limit)
		}
		if group == "/" {
			return available
		}
	}
}

func readNumber(file string) (int64, bool) {
	text, err := os.ReadFile(file)
	if err != nil {
		return 0, false
	}
	n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	return n, err == nil
}

// Setting returns net.FAMILY.conf.DEVICE.KEY, or 0 if there is no such setting.
func Setting(family, device, key string) int {
	n, _ := readNumber(path.Join("/proc/sys/net", family, "conf", device, key))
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

// Release returns the kernel's version.
func Release() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // cannot fail
	return unix.ByteSliceToString(name.Release[:])
}

// CPUModel returns the processor's name, or its architecture if it gives none.
func CPUModel() string {
	info, _ := os.ReadFile("/proc/cpuinfo")
	if _, rest, ok := strings.Cut(string(info), "model name\t: "); ok {
		model, _, _ := strings.Cut(rest, "\n")
		return strings.TrimSpace(model)
	}
	return runtime.GOARCH
}
