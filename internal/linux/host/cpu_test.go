package host

import (
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// A CPU of isolcpus is like one that a thread's own affinity leaves out.
func TestACPUOutsideTheAffinityCanBeUsed(t *testing.T) {
	allowed := AllowedCPUs()
	last := allowed[len(allowed)-1]
	if got := WorkerCPUs(nil); !slices.Equal(got, []int{last}) {
		t.Errorf("the default workers are %v, of %v", got, allowed)
	}
	if err := errors.Join(Pin(allowed[0]), CheckCPU(last), Pin(last)); err != nil || !slices.Equal(AllowedCPUs(), []int{last}) {
		t.Errorf("pinned to %v: %v", AllowedCPUs(), err)
	}
	if err := CheckCPU(1023); runtime.NumCPU() < 1024 && (err == nil || !strings.Contains(err.Error(), "CPU 1023")) {
		t.Errorf("a CPU that is not there: %v", err)
	}
}
