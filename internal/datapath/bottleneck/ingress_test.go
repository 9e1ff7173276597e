package bottleneck

import (
	"math"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
)

// The port has 10 Mbit/s. A flood that is charged for all its drops would shut it, but two thirds
// always get through.
func TestIngressChargesDropsToTheRate(t *testing.T) {
	t.Parallel()
	for _, algorithm := range []aqm.Algorithm{"", aqm.DropTail, "red-le", aqm.FQCoDelQueue, aqm.CakeQueue} {
		for _, c := range []struct {
			ingress       bool
			offered, want float64
		}{{false, 20, 10}, {true, 9, 9}, {true, 20, 10 * 2 / 3.0}} {
			s := port(algorithm, 10*aqm.Mbit)
			s.Ingress = c.ingress
			r := newRig(t, s)
			if got := 10 * r.shares([]source{steady(1, c.offered)})[0]; math.Abs(got/c.want-1) > 0.01 {
				t.Errorf("%q, %+v: sent %.2f Mbit/s", algorithm, c, got)
			}
		}
	}
}

func TestIngressChargesEachDropOnceAndNoMark(t *testing.T) {
	t.Parallel()
	for _, algorithm := range []aqm.Algorithm{aqm.DropTail, aqm.FQCoDelQueue} {
		s := port(algorithm, 12*aqm.Mbit) // a packet a millisecond
		s.Ingress, s.ECN = true, true
		r := newRig(t, s)
		var last time.Duration
		r.sent = func(frame.Frame) { last = r.now }
		r.Enqueue(0, r.batch(s.Limit+30, udp(1, 1, 1, 2, 0), 1500))
		r.runTo(time.Second)
		if got := r.state(); got.Drops.Total() != 30 || (got.Marked > 0) != (algorithm != aqm.DropTail) || (last-229*ms).Abs() > ms/2 {
			t.Errorf("%s: after %d drops and %d marks the last of 200 packets left at %v, want 229ms", algorithm, got.Drops.Total(), got.Marked, last)
		}
	}
}

// A lone voice packet follows a queue of best effort.
func TestWashClearsTheClassOnceThatHasChosenTheTin(t *testing.T) {
	t.Parallel()
	const voice = 46<<2 | 1
	for _, delay := range []time.Duration{0, 5 * ms} {
		for wash, want := range map[bool]uint8{false: voice, true: voice & 3} {
			s := port(aqm.CakeQueue, 10*aqm.Mbit)
			s.Isolate, s.Wash, s.Delay = aqm.IsolateNone, wash, delay
			r := newRig(t, s)
			var classes []uint8
			r.sent = func(f frame.Frame) { classes = append(classes, r.frames.Head(f)[15]) }
			r.Enqueue(0, append(r.batch(20, udp(1, 1, 1, 0, 0), 1500), r.frame(udp(1, 1, 2, voice, 0), 200)))
			r.runTo(time.Second)
			if classes[0] != want {
				t.Errorf("with wash = %v, packets left with %v", wash, classes)
			}
			for _, f := range r.Admit(r.now, r.batch(1, udp(1, 1, 2, voice, 0), 200), false, 1) { // which need not wait
				r.sent(f)
			}
			if r.runTo(2 * time.Second); classes[21] != want {
				t.Errorf("with wash = %v, a packet left an idle port with %d", wash, classes[21])
			}
		}
	}
}
