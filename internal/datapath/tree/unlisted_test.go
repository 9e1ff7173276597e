package tree

import (
	"math"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// withUnlisted has circuit 1, and gives any other address 2 Mbit/s.
func withUnlisted(t *testing.T) *rig {
	files := &subscriber.Tree{Circuits: []subscriber.Circuit{planned(1, subscriber.Root, 0, 10*aqm.Mbit)}}
	return newRig(t, aqm.Params{Rate: aqm.Gbit}, files.Enforced(spec.Router{Unlisted: spec.Plan{Down: 2 * aqm.Mbit, Up: aqm.Mbit}}))
}

func TestEachUnlistedAddressHasAPlanOfItsOwn(t *testing.T) {
	t.Parallel()
	r := withUnlisted(t)
	for i, got := range r.rates(1, 2, 3, 4) {
		if want := []float64{10, 2, 2, 2}[i]; math.Abs(got/want-1) > 0.02 {
			t.Errorf("address %d got %.2f Mbit/s, want %g", i+1, got, want)
		}
	}
	reading := r.Read(func(step func(time.Duration)) { step(r.now) })
	if len(reading.Circuits) != 1 || len(reading.Busiest) != 3 || math.Abs(reading.Unmatched.BitsPerSecond/6e6-1) > 0.05 {
		t.Errorf("%d circuits are shown, and in none are %.0f bit/s to %v", len(reading.Circuits), reading.Unmatched.BitsPerSecond, reading.Busiest)
	}
}

func TestAScanFreesNoUnlistedAddressFromItsPlan(t *testing.T) {
	t.Parallel()
	r := withUnlisted(t)
	for step := range 1500 { // 30,000 addresses, which is more than there are spare circuits
		for i := range 20 {
			r.offer(r.packet(100+20*step+i, 0, 64))
		}
		if step >= 500 { // all are taken by now
			r.offer(r.packet(1, 0, 1500), r.packet(2, 0, 1500))
		}
		r.run(ms)
	}
	r.check()
	if listed, late := 8*float64(r.bytesTo[1])/1e6, 8*float64(r.bytesTo[2])/1e6; listed < 9.8 || late < 1.9 || late > 2.1 {
		t.Errorf("the circuit got %.2f Mbit/s of 10, and the unlisted address %.2f of 2", listed, late)
	}
}
