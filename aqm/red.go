package aqm

import (
	"time"

	"github.com/weir-router/weir/internal/decision"
)

// RED applies a drop curve to one queue. One goroutine, the owner, calls its
// methods; only [RED.Retune] may run elsewhere. A [Batch] gives no lengths, so
// RED counts packets whatever Params.Count says. Its frame is always the papers',
// without Grace, DropGap and QueueShare.
type RED decision.Standalone

// NewRED returns the state of an empty queue under the curve that p describes. A curve
// that depends on the load takes the link to be just full, until [RED.Retune] measures it.
func NewRED(p Params) (*RED, error) {
	f, err := formulaOf(p)
	if err != nil {
		return nil, err
	}
	f.params.Count = CountPackets
	red, err := f.compile()
	if err != nil {
		return nil, err
	}
	return (*RED)(decision.NewStandalone(red, p.ECN, p.Seed)), nil
}

func buildRED(p Params) (Manager, error) {
	f, err := formulaOf(p)
	if err != nil {
		return nil, err
	}
	return f.compile()
}

func (f *formula) compile() (*decision.RED, error) {
	p := &f.params
	curve := decision.Curve{MinTh: p.MinTh, MaxTh: p.MaxTh, MaxP: p.MaxP, Rate: float64(p.Rate), Adapts: f.adapts}
	if f.byLoad {
		curve.LoadWindow = p.LoadWindow
	}
	curve.Fill = func(t *decision.Table, maxP, load float64) error {
		tuned := *f
		tuned.params.MaxP = maxP
		return (*Table)(t).fill(&tuned, load)
	}
	return decision.NewRED(curve, decision.REDSettings{
		Weight: p.Weight, PacketRate: p.packetRate(), MeanPacket: p.MeanPacket, Limit: p.Limit,
		Wait: p.Spacing == Wait, Bytes: p.Count == CountBytes, Isolated: p.Isolation() != IsolateNone,
		Grace: p.Grace, DropGap: p.DropGap, QueueShare: p.QueueShare,
	})
}

func (r *RED) state() *decision.REDState { return &(*decision.Standalone)(r).Queue().REDState }
func (r *RED) curve() *decision.RED      { return (*decision.Standalone)(r).RED() }
func (r *RED) tuner() *decision.Tuner    { return r.curve().Tuner() }

// Emptied tells r that the last waiting packet has left.
func (r *RED) Emptied(now time.Duration) { r.state().Emptied(now) }

// Resume sets the average, for a curve that takes over a queue in use.
func (r *RED) Resume(now time.Duration, avg float64) {
	r.state().Resume(now, avg)
	r.tuner().StartAt(now)
}

// Table returns the curve in force. It is valid until the owner next lets Retune in.
func (r *RED) Table() *Table { return (*Table)(r.curve().Table()) }

// Average returns the average queue, in packets, as an arrival at now would
// find it with queue packets waiting.
func (r *RED) Average(now time.Duration, queue int) float64 {
	return r.curve().Average(r.state(), now, queue)
}

// Decide gives the verdicts on a batch.
func (r *RED) Decide(b Batch) Verdicts {
	if uint(b.Packets-1) >= MaxBatch {
		panic("aqm: a batch has from 1 to MaxBatch packets")
	}
	return verdictsOf((*decision.Standalone)(r).Decide(b.Now, b.Packets, b.Queue, decision.Mask(b.ECT)))
}

// Sample is a queue's state at one moment.
type Sample struct {
	Now     time.Duration
	Queue   int    // packets waiting
	Offered uint64 // bytes that have ever arrived, dropped ones included
}

// RetunePeriod returns how often [RED.Retune] should be called, or 0 if the
// curve never changes.
func (r *RED) RetunePeriod() time.Duration { return r.tuner().Period() }

// Retune renews a curve that depends on the load or adapts to the average.
//
// It compiles in the caller's goroutine, and reaches the live state only
// through asOwner, which must run its argument as the owner, with the present
// sample, and then return. So a live queue pays for a pointer swap, and a
// simulation that calls it directly is deterministic. Calls must not overlap.
// After an error the previous curve stays.
func (r *RED) Retune(asOwner func(func(Sample))) error {
	return r.tuner().Retune(func(use func(decision.Sample)) {
		asOwner(func(s Sample) {
			use(decision.Sample{Now: s.Now, Average: r.Average(s.Now, s.Queue), Offered: s.Offered})
		})
	})
}
