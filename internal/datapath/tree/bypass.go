package tree

import (
	"time"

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
	classes, horizon, idle := &t.classes, t.horizon, t.now-t.burst
	epoch, profiles := epochOf(t.time()), t.profiles
	passed, rest = t.passed[:0:min(room.Frames, len(t.passed))], t.rest[:0]
	for i, s := range t.slots[:len(frames)] {
		f, c := frames[i], &classes[s]
		free := c.Len() == 0 && c.maxClock < horizon && room.Bytes > 0 && len(passed) < cap(passed) &&
			profiles[c.profile].CanBypass() && slot(s) != unmatchedSlot
		for p := c.parent; free && p != rootSlot; p = classes[p].parent {
			free = classes[p].held == 0 && classes[p].maxClock < horizon
		}
		if !free {
			t.slots[len(rest)], rest = s, append(rest, f)
			continue
		}
		cost := room.Link.Cost(f)
		passed, room.Bytes = append(passed, f), room.Bytes-cost
		c.maxClock = max(c.maxClock, idle) + c.maxPace.of(cost)
		if c.minPace != 0 && c.minClock < horizon {
			c.minClock = max(c.minClock, idle) + c.minPace.of(cost)
		}
		for p := c.parent; p != rootSlot; {
			node := &classes[p]
			node.maxClock, p = max(node.maxClock, idle)+node.maxPace.of(cost), node.parent
		}
		if c.Epoch != epoch {
			t.meters[s].turn(&c.Epoch, epoch, c.Sent)
		}
		c.Sent.Packets++
		c.Sent.Bytes += uint64(f.Len())
	}
	return passed, rest
}
