package host

import (
	"fmt"
	"math"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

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
func AvailableMemory() int64 { return AvailableMemoryWith(0) }

// AvailableMemoryWith is AvailableMemory after the process has freed so many bytes.
func AvailableMemoryWith(freed int64) int64 {
	available := int64(math.MaxInt64)
	info, _ := os.ReadFile("/proc/meminfo") // without these files there is no known bound
	if _, rest, ok := strings.Cut(string(info), "MemAvailable:"); ok {
		if _, err := fmt.Sscan(rest, &available); err == nil {
			available = available<<10 + freed
		}
	}
	groups, _ := os.ReadFile("/proc/self/cgroup")
	_, group, _ := strings.Cut(string(groups), "0::")
	for group = path.Clean("/" + strings.TrimSpace(group)); ; group = path.Dir(group) {
		if limit, ok := ReadNumber("/sys/fs/cgroup" + group + "/memory.max"); ok {
			available = min(available, limit)
		}
		if group == "/" {
			return available
		}
	}
}
