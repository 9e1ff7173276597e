//go:build race

package ring_test

import (
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/weir-router/weir/ring"
)

func concurrently(a, b func()) {
	var both sync.WaitGroup
	both.Go(a)
	both.Go(b)
	both.Wait()
}

// await retries a Push or a Pop until it moves something.
func await(move func([]int) int, batch []int) {
	for move(batch) == 0 {
		runtime.Gosched()
	}
}

var sink int

// misuses are races that the detector must report, given a ring of 8 words. Those
// on a batch or a slot have one of their two accesses in assembly.
var misuses = map[string]func(r *ring.Ring[int], batch []int){
	"two producers": func(r *ring.Ring[int], batch []int) {
		concurrently(func() { r.Free() }, func() { r.Push(batch) })
	},
	"a batch written during Push": func(r *ring.Ring[int], batch []int) {
		concurrently(func() { r.Push(batch) }, func() { batch[7] = 1 })
	},
	"a batch read during Pop": func(r *ring.Ring[int], batch []int) {
		r.Push(batch)
		concurrently(func() { r.Pop(batch) }, func() { sink = batch[7] })
	},
	"a peeked slot read after Discard": func(r *ring.Ring[int], batch []int) {
		r.Push(batch)
		concurrently(func() { await(r.Push, batch) }, func() {
			peeked := r.Peek(8)
			r.Discard(8)
			sink = peeked[7]
		})
	},
	"a buffer written after it was handed over": func(r *ring.Ring[int], batch []int) {
		buffer := new(int)
		concurrently(func() {
			r.Push(batch)
			*buffer = 1
		}, func() {
			await(r.Pop, make([]int, 8))
			sink = *buffer
		})
	},
}

// A report fails the process that it happens in, so each misuse gets its own.
func TestTheDetectorCatchesMisuse(t *testing.T) {
	const variable = "RING_MISUSE"
	chosen := misuses[os.Getenv(variable)]
	if chosen != nil {
		for range 100 { // the detector can miss two accesses at the same instant
			chosen(ring.New[int](8), make([]int, 8))
		}
		return
	}
	for name := range misuses {
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), variable+"="+name, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
		output, err := cmd.CombinedOutput()
		if err == nil || !strings.Contains(string(output), "DATA RACE") {
			t.Errorf("%s went unreported: %v\n%s", name, err, output)
		}
	}
}

// The router passes the numbers of frames, and relies on the ring to order the
// accesses to the frames themselves.
func TestTheDetectorAcceptsAHandover(t *testing.T) {
	const rounds = 1000
	there, back, buffers := ring.New[int](4), ring.New[int](4), make([]int, 4)
	back.Push([]int{0, 1, 2, 3})
	relay := func(from, to *ring.Ring[int]) func() {
		return func() {
			slot := make([]int, 1)
			for range rounds {
				await(from.Pop, slot)
				buffers[slot[0]]++
				await(to.Push, slot)
			}
		}
	}
	concurrently(relay(back, there), relay(there, back))
	if buffers[0] != 2*rounds/len(buffers) {
		t.Errorf("the buffers were visited %v times", buffers)
	}
}
