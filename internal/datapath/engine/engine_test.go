package engine_test

import (
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port/memory"
	"github.com/weir-router/weir/spec"
)

// byFirstByte sends each frame to the port that its first byte names.
type byFirstByte struct{ memory *frame.Memory }

func (f byFirstByte) Forward(_ int, frames []frame.Frame, decisions []forward.Decision) bool {
	for i := range frames {
		decisions[i] = forward.Transmit.To(int(f.memory.Head(frames[i])[0]))
	}
	return false
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Three workers feed one another's ports. Port 0 is all but stopped, with its
// queue and delay line full, and must not starve the other two of frames.
func TestHandOffsKeepOrderAndAFullPortStarvesNoOther(t *testing.T) {
	stuck := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Rate: aqm.Mbit, Limit: 5000}, Delay: 10 * time.Second, DelayLimit: 10}
	s, err := spec.Router{CPUs: []int{spec.AnyCPU, spec.AnyCPU, spec.AnyCPU}, Poll: spec.Sleep, Ports: []spec.Port{{Name: "a", Bottleneck: stuck}, {Name: "b"}, {Name: "c"}}}.Resolve()
	must(t, err)
	pool, err := frame.NewPool(engine.Frames(s), 2048)
	must(t, err)
	defer pool.Close()
	e, err := engine.New(s, pool, func() forward.Forwarder { return byFirstByte{&pool.Memory} })
	must(t, err)
	var wires [3]*memory.Wire
	for i := range wires {
		wires[i], err = memory.New()
		must(t, err)
		defer wires[i].Close()
		must(t, e.Connect(i, wires[i].Device(&pool.Memory)))
	}
	must(t, e.Start())

	const rounds, each = 200, 60
	for round := range rounds {
		for i := range 3 * 3 * each {
			run := [...]int{1, 10, each}[round%3] // of packets that go the same way
			from, to, number := i%3, i/3/run%3, i/9/run*run+i/3%run
			if !wires[from].Send([]byte{byte(to), byte(from), byte(round), byte(number), 59: 0}) {
				t.Fatal("a receive ring is not being served")
			}
		}
		for _, wire := range wires[1:] {
			var next [3]byte
			for got, deadline := 0, time.Now().Add(10*time.Second); got < 3*each; {
				if p, ok := wire.Collect(nil); ok && (p[2] != byte(round) || p[3] != next[p[1]]) || time.Now().After(deadline) {
					t.Fatalf("round %d: got %v after %v", round, p, next)
				} else if ok {
					next[p[1]]++
					got++
				}
			}
		}
	}
	must(t, e.Stop(0))
	if p := e.State().Ports[0]; p.Offered+p.Drops.Handoff != 3*each*rounds || p.Drops.LinkDown < 5000 || p.Drops.Overflow == 0 || p.InHandoff != 0 {
		t.Errorf("the full port was offered %d, and overflowed %d and discarded %d", p.Offered, p.Drops.Overflow, p.Drops.LinkDown)
	}
	if free, repeated := pool.Audit(); free != pool.Slots() || repeated != 0 {
		t.Errorf("%d of %d frames are free, and %d twice", free, pool.Slots(), repeated)
	}
}
