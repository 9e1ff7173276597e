package host

import (
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/spec"
)

// Pin keeps the calling goroutine on its thread, and the thread on cpu unless
// that is spec.AnyCPU. The thread ends with the goroutine.
func Pin(cpu int) error {
	runtime.LockOSThread()
	if cpu == spec.AnyCPU {
		return nil
	}
	var set unix.CPUSet
	set.Set(cpu)
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("this process may not run on CPU %d; choose from %v, or one of isolcpus", cpu, AllowedCPUs())
	}
	return nil
}

// CheckCPU reports whether Pin would work, by trying it. A process starts without
// the CPUs of isolcpus in its affinity, and may still pin a thread to one.
func CheckCPU(cpu int) error {
	pinned := make(chan error)
	go func() { pinned <- Pin(cpu) }()
	return <-pinned
}

// AllowedCPUs lists the CPUs on which the calling thread may run.
func AllowedCPUs() (cpus []int) {
	var set unix.CPUSet
	if unix.SchedGetaffinity(0, &set) != nil {
		return []int{spec.AnyCPU}
	}
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// WorkerCPUs returns the CPUs of a router's workers: those configured, or by
// default the last one on which the process may run.
func WorkerCPUs(configured []int) []int {
	if len(configured) > 0 {
		return configured
	}
	allowed := AllowedCPUs()
	return allowed[len(allowed)-1:]
}
