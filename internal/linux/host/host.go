// Package host asks Linux about the machine and the process: CPUs, memory and privileges.
package host

import (
	"os"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ReadNumber reads a file of /proc or /sys that holds one integer.
func ReadNumber(file string) (int64, bool) {
	text, err := os.ReadFile(file)
	if err != nil {
		return 0, false
	}
	n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	return n, err == nil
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
