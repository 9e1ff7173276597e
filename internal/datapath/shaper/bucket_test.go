package shaper

import (
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
)

const ms = time.Millisecond

func TestIdleTimeEarnsTheBurstAndAStallTheCatchUp(t *testing.T) {
	frames := slices.Repeat([]frame.Frame{frame.At(0, 1000)}, 64)
	for busy, want := range map[bool]int{false: 4, true: 14} {
		b := New(Settings{Rate: 8e6, Burst: 3000, CatchUp: 10 * ms}, nil)
		b.Fill(1000*time.Hour, busy)
		if n, bytes := b.Charge(frames, 64000); n != want || bytes != 1000*want || b.OpensAt() != 1000*time.Hour+ms {
			t.Errorf("busy %v: %d packets and %d bytes left, and the next at %v; want %d", busy, n, bytes, b.OpensAt(), want)
		}
	}
}

func TestADebtIsRepaidAtTheNewRate(t *testing.T) {
	slow, fast := New(Settings{Rate: 8e3}, nil), New(Settings{Rate: 8e6}, nil)
	slow.Pay(1500)
	fast.Inherit(500*ms, &slow, true)
	if got := fast.OpensAt(); got != 501*ms {
		t.Errorf("the bucket opens at %v, want 501ms", got)
	}
}
