package qdisc

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Leaf is one of the very many managed queues at the leaves of a tree. It holds no
// pointer, and the zero value is empty. Its fields are in the order of their use, so
// that a FIFO under a curve reads only the first 88 bytes.
type Leaf struct {
	head, tail     frame.Frame // of a FIFO, which is linked through the side array
	packets, bytes uint32

	Sent  Totals // kept by the caller, as is Epoch
	Drops uint64
	Epoch uint32
	set   int32 // its flowSet, while it is pooled and has packets

	state  learned
	Marked uint64
	rung   decision.Rung
}

// Totals describes the packets that have left a queue.
type Totals struct {
	Packets, Bytes uint64
	Sojourn        time.Duration // their sum, which may wrap
}

// Len returns how many packets wait.
func (q *Leaf) Len() int { return int(q.packets) }

// Head returns the first packet of a FIFO, and otherwise a frame of no length.
func (q *Leaf) Head() frame.Frame { return q.head & q.occupied() }

// Tail is Head for the last packet.
func (q *Leaf) Tail() frame.Frame { return q.tail & q.occupied() }

// occupied is all ones if a packet waits, and otherwise 0.
func (q *Leaf) occupied() frame.Frame { return frame.Frame(-int64(q.packets) >> 63) }

// Adopt readies q for a profile in place of old. It keeps what the algorithm has learned,
// if that is of the same kind. q must be empty unless p.Fits(old).
func (q *Leaf) Adopt(p, old *Profile) {
	if p.pooled {
		q.head, q.tail = 0, 0
	}
	if p.kind != old.kind {
		q.state, q.rung = learned{}, decision.Rung{}
	}
}

// Leaves is what the leaves of one tree share: a buffer, and a pool of flow queues.
//
// A leaf may hold no more packets than the buffer has room left for ("Dynamic Queue Length
// Thresholds for Shared-Memory Packet Switches" by Choudhury and Hahne). So n leaves that
// are flooded hold 1/(n+1) of it each, and as much stays free for the others.
type Leaves struct {
	Env    *Env
	Buffer int       // packets
	Pool   *FlowPool // must be set before a pooled profile is used

	packets, bytes int
	gone           int // how many of dropped wait for Flush
	dropped        [MaxBatch]frame.Frame
}

// Len returns how many packets wait in all the leaves.
func (l *Leaves) Len() int { return l.packets }

// Bytes returns their total length.
func (l *Leaves) Bytes() int { return l.bytes }

// Flush frees the frames that were dropped. It must follow Enqueue, Restore and Dequeue
// before the pool is next counted on.
func (l *Leaves) Flush() {
	if l.gone > 0 {
		l.Env.Recycler.Free(l.dropped[:l.gone])
		l.gone = 0
	}
}

func (l *Leaves) drop(q *Leaf, f frame.Frame, why drop.Reason) {
	if l.gone == len(l.dropped) {
		l.Flush()
	}
	q.Drops++
	drop.Count(&l.Env.Drops, why, 1)
	l.dropped[l.gone] = f
	l.gone++
	if l.Env.Observer != nil {
		l.Env.Observer.Dropped(l.dropped[l.gone-1:l.gone], why)
	}
}

// survives carries out a verdict other than Pass, and reports whether the packet goes on.
func (l *Leaves) survives(q *Leaf, p *Profile, f frame.Frame, v decision.Verdict) bool {
	switch {
	case v == decision.Signal && p.canMark(l.Env, f):
		l.Env.mark(f)
		q.Marked++
		return true
	case v == decision.Forced:
		l.drop(q, f, drop.For.Forced)
	default:
		l.drop(q, f, drop.For.Early)
	}
	return false
}

func (l *Leaves) full(q *Leaf, p *Profile) bool { return q.Len() >= min(p.limit, l.Buffer-l.packets) }

// Enqueue offers a parsed frame to q. id tells q from the other leaves.
func (l *Leaves) Enqueue(now time.Duration, q *Leaf, p *Profile, id uint32, f frame.Frame) {
	if p.pooled {
		l.enqueueFlow(now, q, p, id, f)
		return
	}
	v := decision.Pass
	switch {
	case p.kind == byCurve && p.ladder == nil:
		v = p.curve.DecideFIFO(q.state.red(), now, f.Len(), q.Len(), int(q.bytes))
	case p.onArrival:
		v = p.arriving(l.Env, q, &q.state, decision.FlowArrival{
			Now: now, Length: f.Len(), Packets: q.Len(), Bytes: int(q.bytes), Stretch: 1 << decision.StretchShift,
		})
	}
	switch {
	case l.full(q, p) && v != decision.Forced:
		l.drop(q, f, drop.For.Overflow)
	case v == decision.Pass || l.survives(q, p, f, v):
		l.push(q, f, now)
	}
}

func (l *Leaves) push(q *Leaf, f frame.Frame, arrived time.Duration) {
	memory := l.Env.Memory
	memory.Meta(f).Arrived = arrived
	if q.packets == 0 {
		q.head = f
	} else {
		memory.Meta(q.tail).Next = f
	}
	q.tail = f
	l.count(q, 1, f.Len())
}

func (l *Leaves) count(q *Leaf, packets, bytes int) {
	q.packets, q.bytes = q.packets+uint32(packets), q.bytes+uint32(bytes)
	l.packets, l.bytes = l.packets+packets, l.bytes+bytes
}

func (l *Leaves) pop(q *Leaf) (f frame.Frame, arrived time.Duration) {
	f = q.head
	meta := l.Env.Memory.Meta(f)
	q.head = meta.Next // which means nothing if it was the last
	l.count(q, -1, -f.Len())
	return f, meta.Arrived
}

// Dequeue returns the next packet of q, which must not be empty, and when it arrived.
// It drops others on the way, and never the last. link knows what a packet costs.
func (l *Leaves) Dequeue(now time.Duration, q *Leaf, p *Profile, link *shaper.Bucket) (frame.Frame, time.Duration) {
	if p.pooled {
		return l.dequeueFlow(now, q, p, link)
	}
	for {
		f, arrived := l.pop(q)
		if p.kind == byCurve { // spares the usual case a call
			q.state.red().Emptied(now) // which counts only if it is empty
			return f, arrived
		}
		v := p.leaving(l.Env, &q.state, now, now-arrived, f, q.packets == 0, int(q.bytes))
		if v == decision.Pass || l.survives(q, p, f, v) {
			return f, arrived
		}
	}
}

// Restore adds a parsed frame that was accepted earlier, even past the limit.
func (l *Leaves) Restore(arrived time.Duration, q *Leaf, p *Profile, id uint32, f frame.Frame) {
	if !p.pooled {
		l.push(q, f, arrived)
	} else if i, ok := l.Pool.find(l.Env.Memory.Meta(f), p, id); ok {
		l.pushFlow(arrived, q, p, i, f)
	} else {
		l.drop(q, f, drop.For.Overflow)
	}
}

// Remove takes a packet from q, which must not be empty. Each flow's come in order, and
// no algorithm has a say.
func (l *Leaves) Remove(now time.Duration, q *Leaf, p *Profile) (f frame.Frame, arrived time.Duration) {
	if !p.pooled {
		return l.pop(q)
	}
	set := &l.Pool.sets[q.set]
	t := set.next(now, p)
	f = l.popFlow(q, t, l.Pool.front(now, set, t, p))
	l.releaseIfEmpty(now, q, p)
	return f, l.Env.Memory.Meta(f).Arrived
}
