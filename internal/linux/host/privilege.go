package host

import (
	"os"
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

// MayLoadXDP reports whether the process is privileged enough for XDP and tc programs.
func MayLoadXDP() bool {
	return !InUserNamespace() && Capable(unix.CAP_NET_ADMIN) && (Capable(unix.CAP_BPF) || Capable(unix.CAP_SYS_ADMIN))
}

// GrantCommand is the command that gives this binary what a router needs.
func GrantCommand() string {
	binary, err := os.Executable()
	if err != nil {
		binary = "router"
	}
	return "sudo setcap cap_net_admin,cap_net_raw,cap_bpf,cap_perfmon,cap_ipc_lock,cap_sys_nice+ep " + binary
}
