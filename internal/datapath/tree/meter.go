package tree

import (
	"time"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Rates are measured over the present epoch and the one before. An epoch is 2^29 ns,
// which is about half a second.
const (
	epochShift = 29
	epoch      = time.Duration(1) << epochShift
)

// meter holds a circuit's totals as they were at the start of the last epoch in which it
// sent, and of the one before. So it is written once an epoch, and never while idle.
type meter struct{ last, before totals }

// totals is what a circuit had sent by some time.
type totals struct {
	at             time.Duration
	packets, bytes uint64
	sojourn        time.Duration // their sum, which may wrap
}

// total adds what the circuit itself has counted since.
func (m *meter) total(c *circuit, at time.Duration) totals {
	return totals{at, m.last.packets + uint64(c.packets), m.last.bytes + uint64(c.bytes), m.last.sojourn + time.Duration(c.sojourn)}
}

// windowStart returns the totals at the start of the epoch before the present one, or later.
func (m *meter) windowStart(c *circuit, now time.Duration) totals {
	switch start := max(now&^(epoch-1)-epoch, 0); {
	case m.before.at >= start:
		return m.before
	case m.last.at >= start:
		return m.last
	default:
		return m.total(c, start)
	}
}

func (t *Tree) epoch() uint16 { return uint16(t.now >> (instantShift + epochShift)) }

// count adds to what a circuit has sent.
func (t *Tree) count(s slot, c *circuit, packets, bytes int, sojourn time.Duration) {
	if c.epoch != t.epoch() || c.bytes >= 1<<31 {
		t.writeMeter(s, c)
	}
	c.packets, c.bytes, c.sojourn = c.packets+uint32(packets), c.bytes+uint32(bytes), c.sojourn+float32(sojourn)
}

func (t *Tree) writeMeter(s slot, c *circuit) {
	m, at := &t.meters[s], t.time()
	if c.epoch != t.epoch() { // it has sent nothing since this one began
		at &^= epoch - 1
	}
	*m = meter{m.total(c, at), m.windowStart(c, t.time())}
	c.packets, c.bytes, c.sojourn, c.epoch = 0, 0, 0, t.epoch()
}

// sample finds who is busy in the default class. Of the frames that leave together, one picked
// at random stands for each few.
func (t *Tree) sample(c *classifier, frames []frame.Frame, parsed bool) {
	const few = 32
	for ; len(frames) > 0; frames = frames[min(few, len(frames)):] {
		n := min(few, len(frames))
		one := frames[t.random.Below(n):][:1]
		switch {
		case c.prefixes != nil:
			t.usage.CountAddress(t.time(), t.address(c, one[0]), n*one[0].Len())
		case c.depth >= packet.Flow:
			if !parsed {
				t.parse(c, one, nil)
			}
			t.leaves.CountFlow(&t.usage, t.time(), unmatchedSlot, one[0], n*one[0].Len())
		}
	}
}
