package tree

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Bypass is the room that a port has for packets that need not wait.
type Bypass struct {
	Frames, Bytes int            // the last frame may overdraw the bytes
	Link          *shaper.Bucket // knows what a packet costs
	Parsed        bool           // the link needs frames parsed to know that
}

// Uncontended reports whether no class waits for the port, or is due to.
func (t *Tree) Uncontended(now time.Duration) bool {
	return !t.Ready() && t.wheel.earliest > (instant(now)<<instantShift).tick()
}

// bypass lets those frames go at once that the scheduler would: the circuit is empty, and
// neither it nor a node above it is ahead of its rate or has others waiting. They are
// charged and counted as usual, and spared the parser, the queue and the round robins.
//
// The frames' classes are in t.slots, where it leaves those of the rest.
func (t *Tree) bypass(frames []frame.Frame, room Bypass) (passed, rest []frame.Frame) {
	epoch, most, n, waiting := epochOf(t.time()), uint(min(room.Frames, len(t.passed))), uint(0), uint(0)
	for i, f := range frames {
		s := t.slots[uint(i)%qdisc.MaxBatch]
		c := &t.classes[s]
		if n >= most || room.Bytes <= 0 || slot(s) == unmatchedSlot || !t.clear(c) {
			t.slots[waiting%qdisc.MaxBatch], t.rest[waiting%qdisc.MaxBatch] = s, f
			waiting++
			continue
		}
		t.passed[n%qdisc.MaxBatch] = f
		n++
		if c.Epoch != epoch {
			t.meters[s].turn(&c.Epoch, epoch, c.Sent)
		}
		c.Sent.Packets++
		c.Sent.Bytes += uint64(f.Len())

		cost, idle := room.Link.Cost(f), t.now-t.burst
		room.Bytes -= cost
		if c.minPace != 0 && c.minClock < t.horizon {
			c.minClock = max(c.minClock, idle) + c.minPace.of(cost)
		}
		for ; ; c = &t.classes[c.parent] {
			c.maxClock = max(c.maxClock, idle) + c.maxPace.of(cost)
			if c.parent == rootSlot {
				break
			}
		}
	}
	return t.passed[:n], t.rest[:waiting]
}

// clear reports whether a circuit's way to the port is clear.
func (t *Tree) clear(c *class) bool {
	if c.Len() > 0 || !t.profiles[c.profile].CanBypass() {
		return false
	}
	for c.maxClock < t.horizon {
		if c.parent == rootSlot {
			return true
		}
		if c = &t.classes[c.parent]; c.held != 0 {
			break
		}
	}
	return false
}
