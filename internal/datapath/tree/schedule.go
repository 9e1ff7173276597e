package tree

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	// These bound the work of one call of Serve: its batches, and each one's turns.
	mostBatches, mostTurns = 8, 1024

	// minCatchUp is how much of its minimum a circuit may make good after it had to wait.
	minCatchUp = 250 * millisecond
	// shareWindow is the time over which a circuit's share of its rate is measured.
	shareWindow = float32(100 * millisecond)
)

// batch is the room in which frames are admitted and served.
type batch struct {
	slots [qdisc.MaxBatch]slot // of the frames that arrive, or of the visits

	visits        [qdisc.MaxBatch]visit
	picked, wants int // how many visits there are, and are likely to be needed
	pickedNodes   [mostTurns]entry
	nodesPicked   int // each node comes after its children
	turns         int

	passed, rest [qdisc.MaxBatch]frame.Frame
}

// visit is a circuit that has been picked, and the bytes that it may send.
type visit struct {
	entry
	grant int
}

// Serve moves the frames that may leave now to out, as far as the link allows, which must be
// open. It returns how many, their length and when each arrived, which is valid until the next
// call. It may give none although packets wait; Next then says when to come back.
func (t *Tree) Serve(now time.Duration, out []frame.Frame, link *shaper.Bucket) (n, bytes int, arrived []time.Duration) {
	t.SetTime(now)
	t.leaves.Begin(now, len(out), link)
	root, o := &t.nodes[rootSlot], &t.leaves.Out
	budget, spent := link.Allowance(), 0
	for batches := 0; batches < mostBatches && spent < budget && o.N < o.Room; batches++ {
		t.wake()
		b := guaranteed
		if root.rounds[b].length == 0 {
			if b = excess; root.rounds[b].length == 0 {
				break
			}
		}
		t.picked, t.nodesPicked, t.turns, t.wants = 0, 0, 0, max(t.wants, 1)
		t.pick(root, b, min(budget-spent, qdisc.MaxBatch*qdisc.FullFrame), min(t.wants, o.Room-o.N))
		if t.leaves.Scattered {
			t.leaves.PrefetchDepartures(t.slots[:t.picked])
			t.prefetchMeters(t.slots[:t.picked])
		}
		spent += t.visitAll(b, budget-spent)
		t.settle(b)
	}
	link.Pay(spent)
	t.env.Flush()
	return copy(out, o.Frames[:o.N]), o.Bytes, o.Arrived[:o.N]
}

// pick shares a budget of bytes among a node's children, each at most once, until there are
// most visits. It reads no circuit. It returns what it granted, with at least a full frame for
// each visit, since that is what the smallest grant may send.
func (t *Tree) pick(n *node, b band, budget, most int) (granted int) {
	r := &n.rounds[b%2]
	for first := true; r.length > 0 && granted < budget && t.picked < most && t.turns < mostTurns; first = false {
		e := t.chunks.entries[r.head]
		if e.deficit <= 0 {
			if r.turnsLeft == 0 {
				if !first { // a round starts only with all the children back in the list
					break
				}
				r.turnsLeft, r.perWeight = r.length, float32(max(int(r.length)*qdisc.FullFrame, budget))/float32(r.weights)
			}
			r.turnsLeft--
			e.deficit += int32(min(int64(r.perWeight*float32(e.weight)+0.999), 1<<30))
		}
		t.chunks.discard(&r.list)
		t.turns++
		if e.deficit <= 0 {
			t.chunks.push(&r.list, e)
			continue
		}
		r.weights -= uint64(e.weight)
		grant := min(int(e.deficit), budget-granted)
		if e.id&isNode == 0 {
			t.visits[uint8(t.picked)], t.slots[uint8(t.picked)] = visit{e, grant}, e.slot()
			t.picked++
			granted += max(grant, qdisc.FullFrame)
			continue
		}
		if child := &t.nodes[e.slot()]; child.generation == e.generation() {
			if child.clock = t.caughtUp(child.clock, child.max, t.catchUp, int(e.deficit)); child.clock < t.horizon {
				granted += t.pick(child, b, child.max.within(t.horizon-child.clock, grant), most)
			}
			t.pickedNodes[t.nodesPicked%mostTurns] = e
			t.nodesPicked++
		}
	}
	return granted
}

// caughtUp bounds how far a clock falls behind while its class waits: by most, or by the time
// of two packets. A class that is owed more for its turn may have that, within bounds, or its
// own maximum would cut every turn short.
func (t *Tree) caughtUp(clock instant, p timePerByte, most instant, owed int) instant {
	if clock >= t.now-most {
		return clock
	}
	turn := min(p.of(min(owed+qdisc.FullFrame, 32*qdisc.FullFrame)), minCatchUp)
	return max(clock, t.now-max(most, p.of(2*qdisc.FullFrame), turn))
}

// visitAll serves the circuits that were picked, as far as a budget and the output allow, and
// returns what they spent.
func (t *Tree) visitAll(b band, budget int) (spent int) {
	o, visits := &t.leaves.Out, t.visits[:t.picked]
	for i := range visits {
		if spent >= budget || o.N == o.Room {
			for j := len(visits) - 1; j >= i; j-- {
				t.refile(visits[j].entry, 0)
			}
			t.wants = i + i/4 + 1
			return spent
		}
		e := visits[i].entry
		s := e.slot()
		c := t.circuit(s)
		if c.generation != e.generation() {
			continue
		}
		if c.Len() > 0 && c.due(b) < t.horizon {
			cost := t.send(s, c, b, min(visits[i].grant, budget-spent), int(e.deficit))
			e.deficit -= int32(cost)
			t.nodes[e.parent].spent += cost
			spent += cost
		}
		if c.Len() == 0 {
			c.held &^= 1 << b
			continue
		}
		e.weight = t.weightOf(s, c, b)
		t.refile(e, c.due(b))
		if c.held != c.bands() {
			t.issue(s, c, c.bands()&^c.held, 0)
		}
	}
	t.wants = min(2*t.wants, len(t.visits))
	return spent
}

// send serves a circuit that is due, as far as a budget and its clocks allow, and returns the cost.
func (t *Tree) send(s slot, c *circuit, b band, budget, owed int) (cost int) {
	if c.Share == 1 { // it has not been kept waiting by its parents, so it is the worker that is late
		owed = 0
	}
	clock := t.caughtUp(c.maxClock, c.max, t.catchUp, owed)
	budget = c.max.within(t.horizon-clock, budget)
	if b == guaranteed {
		c.minClock = t.caughtUp(c.minClock, c.min, minCatchUp, 0)
		budget = c.min.within(t.horizon-c.minClock, budget)
	}
	o := &t.leaves.Out
	first, bytes, sojourn := o.N, o.Bytes, o.Sojourn
	cost = t.leaves.Dequeue(s, budget)
	t.count(s, c, o.N-first, o.Bytes-bytes, o.Sojourn-sojourn)
	if t.watcher.Watches(s) {
		t.watcher.Left(t.time(), o.Frames[first:o.N], s)
	}
	if s == unmatchedSlot {
		t.sample(t.classifier.Load(), o.Frames[first:o.N], true)
	}
	if c.max == 0 {
		return cost
	}
	if b == guaranteed {
		c.minClock += c.min.of(cost)
	}
	if clock != c.maxClock || c.Share < 1 {
		t.measureShare(c, cost, clock-c.maxClock)
	}
	c.maxClock = clock + c.max.of(cost)
	return cost
}

// measureShare follows the part of its rate that a circuit really gets, so that its queue's
// thresholds stand for the same delay when it is squeezed. lost is the time for which it had
// packets, sent none, and may not catch up.
func (t *Tree) measureShare(c *circuit, cost int, lost instant) {
	elapsed, perByte := float32(c.max.of(cost)+lost), t.leaves.Profiles[c.Profile].TimePerByte()*(1<<instantShift)
	if perByte < float32(c.max) { // the profile's rate is rounded
		perByte = float32(c.max)
	}
	share := c.Share + (float32(cost)*perByte-c.Share*elapsed)*(1/shareWindow)
	if elapsed > shareWindow {
		share = float32(cost) * perByte / elapsed
	}
	switch {
	case share < c.Share/2: // one stall must not pass for a squeeze
		c.Share = max(c.Share/2, 1e-6)
	case share > 1 || share > 0.99 && lost == 0:
		c.Share = 1
	default:
		c.Share = share
	}
}

// settle charges the nodes that were picked with what their children sent, and files them again.
func (t *Tree) settle(b band) {
	for _, e := range t.pickedNodes[:t.nodesPicked] {
		n := &t.nodes[e.slot()]
		spent := n.spent
		n.spent, n.clock = 0, n.clock+n.max.of(spent)
		t.nodes[n.parent].spent += spent
		if r := &n.rounds[b%2]; r.length == 0 {
			n.held, r.turnsLeft = n.held&^(1<<b), 0
		} else {
			t.refile(t.nodeEntry(e.slot(), n, b, e.deficit-int32(spent)), n.clock)
		}
	}
	t.nodes[rootSlot].spent = 0
}
