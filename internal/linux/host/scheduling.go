package host

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/spec"
)

// SharpenTimers asks for the calling thread's timers to have no slack.
func SharpenTimers() { _ = unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0) } // without it the worker is only less exact

// ShortenSlices gives every thread of the process a short time slice, which
// since Linux 6.12 lets it preempt others when it wakes. Not only the workers
// need that: every 10 ms the Go scheduler interrupts each, and it goes on only
// when another of our threads has run to hand it back. Later threads inherit the
// setting. It needs no privilege, and workers are only less punctual without it.
func ShortenSlices() {
	for _, id := range threads() {
		if attr, err := unix.SchedGetAttr(id, 0); err == nil && attr.Policy == unix.SCHED_NORMAL {
			attr.Runtime = uint64(100 * time.Microsecond)
			_ = unix.SchedSetAttr(id, attr, 0)
		}
	}
}

func threads() (ids []int) {
	entries, _ := os.ReadDir("/proc/self/task") // without /proc there is no way to find them
	for _, entry := range entries {
		id, _ := strconv.Atoi(entry.Name())
		ids = append(ids, id)
	}
	return ids
}

// ThreadTime returns how long the calling thread has run. The Go scheduler is not
// told of the system call, which never blocks.
func ThreadTime() time.Duration {
	var t unix.Timespec
	_, _, _ = unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_THREAD_CPUTIME_ID, uintptr(unsafe.Pointer(&t)), 0) // cannot fail
	return time.Duration(t.Nano())
}

// RunRealTime gives the calling thread, which must be locked, the policy SCHED_FIFO.
func RunRealTime(priority int) error {
	attr := unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: uint32(priority), Flags: unix.SCHED_FLAG_RESET_ON_FORK}
	if err := unix.SchedSetAttr(0, &attr, 0); err != nil {
		return fmt.Errorf("this process may not have real-time threads (%w); grant CAP_SYS_NICE, or raise `ulimit -r`", err)
	}
	return nil
}

// WorkerPriority returns the real-time priority for a resolved router's workers, or
// 0 and the reason. Real-time workers always leave a CPU to everything else.
func WorkerPriority(s spec.Router) (int, error) {
	workers, priority := WorkerCPUs(s.CPUs), max(int(s.Priority), 1)
	switch {
	case s.Priority == spec.NoPriority:
		return 0, errors.New(`priority is set to "none"`)
	case s.Poll == spec.Busy:
		return 0, errors.New(`poll is set to "busy"`)
	case slices.Contains(workers, spec.AnyCPU):
		return 0, errors.New("a worker is not pinned")
	case len(otherCPUs(workers)) == 0:
		return 0, errors.New("real-time workers would leave no CPU free; take one out of cpus")
	}
	tried := make(chan error)
	go func() {
		runtime.LockOSThread() // so the thread ends with the goroutine
		tried <- RunRealTime(priority)
	}()
	if err := <-tried; err != nil {
		return 0, err
	}
	return priority, nil
}

func otherCPUs(workers []int) []int {
	return slices.DeleteFunc(AllowedCPUs(), func(cpu int) bool { return slices.Contains(workers, cpu) })
}

// KeepOff moves the process's other threads off the workers' CPUs, if that leaves
// them any. Later threads inherit the setting. A thread that cannot be moved only
// competes with a worker as it did.
func KeepOff(workers []int) {
	var others unix.CPUSet
	for _, cpu := range otherCPUs(workers) {
		others.Set(cpu)
	}
	if others.Count() == 0 || slices.Contains(workers, spec.AnyCPU) {
		return
	}
	// A thread may be starting another at the moment that it is moved, so look again.
	for range 3 {
		for _, id := range threads() {
			var now unix.CPUSet
			if unix.SchedGetaffinity(id, &now) == nil && now.Count() > 1 { // a worker has one
				_ = unix.SchedSetaffinity(id, &others)
			}
		}
		time.Sleep(2 * time.Millisecond)
	}
}
