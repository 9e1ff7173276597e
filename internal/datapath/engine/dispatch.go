package engine

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/datapath/punt"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// dispatch carries out the forwarding decision for each frame of a received batch.
func (w *worker) dispatch(now time.Duration, in int, batch []frame.Frame) {
	from := &w.ports[in]
	from.received.count(batch)
	if from.recorder != nil {
		from.recorder.arriving(batch)
	}
	same := w.forwarder.Forward(in, batch, w.decisions[:])
	if from.recorder != nil {
		from.recorder.decided(now, w.decisions[:len(batch)], same, from.shadowed)
	}
	if same && w.decisions[0].Action() == forward.Transmit {
		w.route(now, from.sharedIn, w.decisions[0].Port(), batch)
		return
	}
	for i := 0; i < len(batch); {
		decision, run := w.decisions[i], batch[i:]
		if !same {
			run = run[:forward.Run(w.decisions[i:len(batch)])]
		}
		i += len(run)
		switch decision.Action() {
		case forward.Transmit:
			w.sort(decision.Port(), run)
		case forward.Drop:
			w.drop(from, run, decision.Reason())
		default:
			w.punt(now, in, decision, run)
		}
	}
	for _, out := range w.touched {
		p := &w.ports[out]
		w.route(now, from.sharedIn, out, p.sorted)
		p.sorted = p.sorted[:0]
	}
	w.touched = w.touched[:0]
	w.punts.Flush()
}

// sort adds frames to a port's share of the batch.
func (w *worker) sort(out int, frames []frame.Frame) {
	p := &w.ports[out]
	if len(p.sorted) == 0 {
		w.touched = append(w.touched, out)
	}
	if len(frames) == 1 { // spares a call of memmove
		p.sorted = append(p.sorted, frames[0])
	} else {
		p.sorted = append(p.sorted, frames...)
	}
}

func (w *worker) drop(p *portState, frames []frame.Frame, why drop.Reason) {
	drop.Count(&p.drops, why, len(frames))
	w.cache.Free(frames)
}

func (w *worker) punt(now time.Duration, in int, d forward.Decision, frames []frame.Frame) {
	p := &w.ports[in]
	// From its own copy Linux delivers local packets and sends ICMP errors.
	if p.shadowed && (d.Action() == forward.PuntLocal || d.Action() >= forward.PuntExpired) {
		p.leftToKernel += uint64(len(frames))
		w.cache.Free(frames)
		return
	}
	for i, f := range frames {
		if p.toKernel != nil && w.punts.Offer(now, d, punt.Packet{Frame: f, In: in, To: p.toKernel}) {
			p.punted++
			continue
		}
		if p.recorder != nil && !p.shadowed {
			p.recorder.dropped(frames[i:i+1], drop.For.KernelLimit, false)
		}
		w.drop(p, frames[i:i+1], drop.For.KernelLimit)
	}
}

// route gives frames to the first bottleneck on their way to a port.
func (w *worker) route(now time.Duration, sharedIn bool, out int, frames []frame.Frame) {
	if sharedIn || w.ports[out].sharedOut {
		w.share(now, forward.Transmit.To(out), frames)
	} else {
		w.schedule(now, out, frames)
	}
}

// schedule gives frames to a port's scheduler, or to the workers that have it.
func (w *worker) schedule(now time.Duration, out int, frames []frame.Frame) {
	p := &w.ports[out]
	switch t := p.shared.Tree(); {
	case p.mayShard > 1 && t.Shards(p.mayShard) > 1:
		w.split(now, p, t, frames)
	case p.direct:
		p.scheduled += uint64(len(frames))
		w.admit(now, p.scheduler, 0, frames, false)
	default:
		room := min(len(frames), p.outlets[0].Free())
		if t != nil {
			t.Classify(frames[:room], nil)
		}
		w.handOff(p, 0, frames, room)
	}
}

// split gives each frame to the shard that has its circuit.
func (w *worker) split(now time.Duration, p *portState, t *tree.Tree, frames []frame.Frame) {
	var room [tree.MostShards][]frame.Frame
	parts, own := room[:t.Shards(p.mayShard)], []frame.Frame(nil)
	for to := range parts {
		parts[to] = w.parts[to][:0]
	}
	t.Classify(frames, parts)
	for to, part := range parts {
		if p.outlets[to].Ring == nil {
			own = part
		} else if len(part) > 0 {
			w.handOff(p, to, part, len(part))
		}
	}
	if len(own) > 0 {
		p.scheduled += uint64(len(own))
		w.admit(now, p.scheduler, 0, own, true)
	}
}

// handOff passes up to most frames to another worker. What its ring has no room for is
// dropped, since waiting would stall this worker's other ports too.
func (w *worker) handOff(p *portState, to int, frames []frame.Frame, most int) {
	n := p.outlets[to].Push(frames[:most])
	p.scheduled += uint64(n)
	p.outlets[to].doorbell.Ring()
	if p.recorder != nil {
		p.recorder.Dropped(frames[n:], drop.For.Handoff)
	}
	w.drop(p, frames[n:], drop.For.Handoff)
}

// enqueueFromKernel queues what Linux has sent by a port that this worker owns, or has
// taken in by it for the machine itself.
func (w *worker) enqueueFromKernel(now time.Duration, port int, batch []frame.Frame) {
	p, pool := &w.ports[port], w.engine.pool
	p.fromKernel.count(batch)
	// kind is a frame's entry, with Own kept for the machine's control traffic.
	kind := func(f frame.Frame) frame.Entry {
		o := pool.Origin(f)
		if o == nil || o.Entry == frame.Own && !packet.IsControl(pool.Headers(f), w.own) || o.Entry != frame.Own && !w.engine.hasLine {
			return frame.Forwarded
		}
		return o.Entry
	}
	for len(batch) > 0 {
		entry, n := kind(batch[0]), 1
		for n < len(batch) && kind(batch[n]) == entry {
			n++
		}
		switch run := batch[:n]; entry {
		case frame.Own:
			p.scheduled += uint64(n)
			if p.scheduler.spreader != nil {
				p.scheduler.spreader.note(0, run)
			}
			p.scheduler.nextSlice = 0
			p.scheduler.EnqueueControl(now, run)
		case frame.Inbound:
			w.share(now, forward.PuntLocal.To(port), run)
		default:
			w.route(now, entry == frame.FromLine, port, run)
		}
		batch = batch[n:]
	}
}
