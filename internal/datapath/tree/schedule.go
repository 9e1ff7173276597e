package tree

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet/frame"
)

// These bound the work of one call of Serve: its batches, and each one's turns.
const mostBatches, mostTurns = 8, 1024

// batch is the room in which frames are admitted and served.
type batch struct {
	slots [qdisc.MaxBatch]slot // of the frames that arrive, or of the visits

	picks         [qdisc.MaxBatch]picked
	visits        [qdisc.Step]qdisc.Visit
	picked, wants int // how many visits there are, and are likely to be needed
	pickedNodes   [mostTurns]entry
	nodesPicked   int // each node comes after its children
	turns         int

	passed, rest [qdisc.MaxBatch]frame.Frame
}

// picked is a circuit whose turn it is.
type picked struct {
	entry
	grant int     // the bytes that its parents let it send
	clock instant // of its maximum, once it has caught up
}

// Serve moves the frames that may leave now to out, as far as the link allows, which must be
// open. It returns how many, their length and when each arrived, which is valid until the next
// call. It may give none although packets wait; Next then says when to come back.
func (t *Tree) Serve(now time.Duration, out []frame.Frame, link *shaper.Bucket) (n, bytes int, arrived []time.Duration) {
	t.SetTime(now)
	t.leaves.Begin(now, len(out), link)
	root, o := &t.nodes[rootSlot], &t.leaves.Out
	allowance, spent := link.Allowance(), 0
	for batches := 0; batches < mostBatches && spent < allowance && o.N < o.Room; batches++ {
		t.wake()
		b := guaranteed
		for b <= excess && (root.rounds[b].length == 0 || t.leased(b) <= 0) {
			b++
		}
		if b > excess {
			break
		}
		budget := min(allowance-spent, t.leased(b))
		o.Budget, t.picked, t.nodesPicked, t.turns, t.wants = budget, 0, 0, 0, max(t.wants, 1)
		t.pick(root, b, min(budget, qdisc.MaxBatch*qdisc.FullFrame), min(t.wants, o.Room-o.N))
		t.visitAll(b)
		t.settle(b)
		t.spend(b, budget-o.Budget)
		spent += budget - o.Budget
	}
	link.Pay(spent)
	t.publish()
	t.env.Flush()
	return copy(out, o.Frames[:o.N]), frame.TotalLen(o.Frames[:o.N]), o.Arrived[:o.N]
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
			p := &t.picks[uint8(t.picked)]
			p.entry, p.grant, t.slots[uint8(t.picked)] = e, grant, e.slot()
			t.picked++
			granted += max(grant, qdisc.FullFrame)
			continue
		}
		if child := &t.nodes[e.slot()]; child.generation == e.generation() {
			if child.clock = t.caughtUp(child.clock, child.max, t.catchUp, int(e.deficit)); child.clock < t.horizon {
				granted += t.pick(child, b, child.max.within(t.horizon-child.clock, grant), most)
			}
			t.prefetchList(&child.rounds[b%2].list)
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
