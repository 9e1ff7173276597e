package tree

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	fullFrame = 1514

	// shortestTurn is the least time on its parent's link for which a class is served.
	shortestTurn = instant(time.Microsecond) << instantShift

	// minCatchUp is how much of its minimum a circuit may make good after it had to wait.
	minCatchUp = instant(250*time.Millisecond) << instantShift
)

// quantumAt returns the bytes that each child of a node may send in a round, where the
// node's parent allows most. It is one full frame up to 12 Gbit/s.
func quantumAt(p pace, most int32) int32 {
	if most == fullFrame {
		return most
	}
	return min(max(int32(pace(shortestTurn)/p), fullFrame), most)
}

// MaxServed is the most frames that one call of Serve gives.
const MaxServed = 64

// output is where the packets of one call of Serve go.
type output struct {
	link           *shaper.Bucket
	n, room, bytes int
	frames         [MaxServed]frame.Frame
	arrived        [MaxServed]time.Duration
}

// Serve moves the frames that may leave now to out, as far as tokens allows, which must be
// open. It returns their length, and when each arrived, which is valid until the next call.
// It may give none although packets wait; Next then says when to come back.
func (t *Tree) Serve(now time.Duration, out []frame.Frame, tokens *shaper.Bucket) (bytes int, arrived []time.Duration) {
	t.setTime(now)
	o := &t.out
	o.link, o.n, o.room, o.bytes = tokens, 0, min(len(out), MaxServed), 0
	budget, spent := tokens.Allowance(), 0
	for {
		t.wake()
		spent += t.serve(rootSlot, guaranteed, t.quantum, budget-spent)
		spent += t.serve(rootSlot, excess, t.quantum, budget-spent)
		if o.n > 0 || t.wheel.earliest > t.now.tick() {
			break
		}
	}
	tokens.Pay(spent)
	t.leaves.Flush()
	copy(out, o.frames[:o.n])
	return o.bytes, o.arrived[:o.n]
}

func (t *Tree) setTime(now time.Duration) {
	t.now = instant(now) << instantShift
	t.horizon = instant(t.now.tick()+1) << tickShift
}

func (t *Tree) time() time.Duration { return time.Duration(t.now >> instantShift) }

// Ready reports whether any class waits only for the port.
func (t *Tree) Ready() bool {
	root := &t.lists[rootSlot]
	return root[guaranteed].head|root[excess].head != 0
}

// Next returns when Serve may next give a frame. There must be one.
func (t *Tree) Next() time.Duration {
	if t.Ready() {
		return 0
	}
	return time.Duration(t.wheel.earliest) << (tickShift - instantShift)
}

// wake takes a batch of the tickets that are due out of the wheel.
func (t *Tree) wake() {
	if t.wheel.earliest > t.now.tick() {
		return
	}
	woken := t.woken[:t.wheel.take(&t.links, t.now.tick(), t.woken[:])]
	t.fetchHolders(woken)
	if !t.Ready() { // behind others they would leave the cache again before their turns
		t.fetchTurns(woken, t.quantum)
	}
	for _, k := range woken {
		t.place(k)
	}
}

// wants reports whether a class has a use for one of its tickets.
func (t *Tree) wants(c *class, k ticket) bool {
	if c.isNode() {
		return t.lists[k.slot()][k.band()].head != 0
	}
	return c.Len() > 0 && c.bands>>k.band()&1 != 0
}

// place puts a ticket that is held, and is in no list, where it belongs.
func (t *Tree) place(k ticket) {
	switch c := &t.classes[k.slot()]; {
	case !t.wants(c, k):
		c.held &^= 1 << k.band()
	case c.due(k.band()) >= t.horizon:
		t.wheel.add(&t.links, k, t.now.tick(), c.due(k.band()).tick())
	default:
		t.enlist(c, k)
	}
}

// enlist adds a ticket to its parent's list, and sees that the parent has one too.
func (t *Tree) enlist(c *class, k ticket) {
	b := k.band()
	c.deficit[b] = min(c.deficit[b], 0)
	t.push(&t.lists[c.parent][b], k)
	if parent := &t.classes[c.parent]; parent.held>>b&1 == 0 {
		if parent.held == 0 {
			parent.maxClock = max(parent.maxClock, t.now-t.burst)
		}
		parent.held |= 1 << b
		t.place(ticketOf(c.parent, b))
	}
}

// issue gives a circuit the tickets of some bands, which it must not hold.
func (t *Tree) issue(s slot, c *class, bands uint8) {
	c.held |= bands
	if bands&(1<<guaranteed) != 0 {
		t.place(ticketOf(s, guaranteed))
	}
	if bands&(1<<excess) != 0 {
		t.place(ticketOf(s, excess))
	}
}

// arrived follows an arrival at a circuit that has packets now. idle says that it had none.
func (t *Tree) arrived(s slot, c *class, idle bool) {
	missing := c.bands &^ c.held
	if idle {
		c.minClock, c.maxClock = max(c.minClock, t.now-t.burst), max(c.maxClock, t.now-t.burst)
		if missing == bothBands && c.minClock < t.horizon { // a lone packet needs only the better one
			missing = 1 << guaranteed
		}
	}
	if missing != 0 {
		t.issue(s, c, missing)
	}
}

func (t *Tree) push(l *list, k ticket) {
	t.links[k] = 0
	if l.head == 0 {
		l.head, l.scout, l.fetched = k, 0, lookAhead // it has just been read
	} else {
		t.links[l.tail] = k
	}
	l.tail = k
}

// serve is a node's deficit round robin in one band. It sends until it has spent a budget
// of bytes on the link, which the last packet may overdraw, and returns what it spent.
func (t *Tree) serve(node slot, b band, quantum int32, budget int) (spent int) {
	b &= 1
	for l := &t.lists[node][b]; l.head != 0 && spent < budget && t.out.n < t.out.room; {
		if l.fetched--; l.fetched < 0 {
			t.fetchList(l, quantum)
		}
		t.scout(l)
		k := l.head
		c := &t.classes[k.slot()]
		if c.parent != node || c.due(b) >= t.horizon || !t.wants(c, k) {
			l.head = t.links[k]
			t.place(k)
			continue
		}
		if c.deficit[b] <= 0 {
			c.deficit[b] += quantum
		}
		if c.deficit[b] > 0 {
			cost := min(budget-spent, int(c.deficit[b]))
			if c.isNode() {
				cost = t.serveNode(k.slot(), c, b, quantum, cost)
			} else {
				cost = t.serveCircuit(k.slot(), c, b, cost)
			}
			c.deficit[b] -= int32(cost)
			spent += cost
		}
		switch {
		case !t.wants(c, k):
			l.head = t.links[k]
			c.held &^= 1 << b
		case c.due(b) >= t.horizon:
			l.head = t.links[k]
			t.wheel.add(&t.links, k, t.now.tick(), c.due(b).tick())
		case c.deficit[b] <= 0 && k != l.tail:
			l.head = t.links[k]
			t.push(l, k)
		}
	}
	return spent
}

// serveNode serves a node as far as a budget and its maximum allow.
func (t *Tree) serveNode(s slot, c *class, b band, quantum int32, budget int) (spent int) {
	c.maxClock = t.caughtUp(c.maxClock, c.maxPace, t.catchUp)
	if slack := t.horizon - c.maxClock; c.maxPace.of(budget) > slack {
		budget = min(budget, int(pace(slack)/c.maxPace)+1)
	}
	spent = t.serve(s, b, quantumAt(c.maxPace, quantum), budget)
	c.maxClock += c.maxPace.of(spent)
	return spent
}

// caughtUp bounds how far a clock falls behind while its class waits: by most, or on a
// slow class by the time of two packets.
func (t *Tree) caughtUp(clock instant, p pace, most instant) instant {
	if clock >= t.now-most {
		return clock
	}
	return max(clock, t.now-max(most, p.of(2*fullFrame)))
}

// serveCircuit sends a circuit's next packet, and more as far as a budget and its clocks
// allow. It returns their cost.
func (t *Tree) serveCircuit(s slot, c *class, b band, budget int) (spent int) {
	now, o, p := t.time(), &t.out, t.profiles[c.profile]
	if epoch := epochOf(now); epoch != c.Epoch {
		t.meters[s].turn(&c.Epoch, epoch, c.Sent)
	}
	c.maxClock = t.caughtUp(c.maxClock, c.maxPace, t.catchUp)
	if b == guaranteed {
		c.minClock = t.caughtUp(c.minClock, c.minPace, minCatchUp)
	}
	for {
		f, arrived := t.leaves.Dequeue(now, &c.Leaf, p, o.link)
		o.frames[uint(o.n)%MaxServed], o.arrived[uint(o.n)%MaxServed] = f, arrived
		o.n, o.bytes = o.n+1, o.bytes+f.Len()

		cost := o.link.Cost(f)
		spent += cost
		c.maxClock += c.maxPace.of(cost)
		if b == guaranteed {
			c.minClock += c.minPace.of(cost)
		}
		c.Sent.Packets++
		c.Sent.Bytes += uint64(f.Len())
		c.Sent.Sojourn += now - arrived
		if s == unmatchedSlot {
			t.talkers.count(now, t.addressOf(f), f.Len())
		}
		if c.Len() == 0 || c.due(b) >= t.horizon || spent >= budget || o.n == o.room {
			return spent
		}
	}
}
