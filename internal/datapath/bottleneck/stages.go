package bottleneck

import (
	"cmp"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/link"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/framing"
	"github.com/weir-router/weir/internal/trace"
	"github.com/weir-router/weir/spec"
)

// stages is the part of a bottleneck that follows from its settings.
type stages struct {
	depth   packet.Depth
	queue   qdisc.Qdisc
	store   qdisc.Store // queue again, since converting one interface to another may allocate
	device  qdisc.Line  // stamped with arrival times
	tokens  shaper.Bucket
	link    *link.Link // nil unless there are impairments
	delay   time.Duration
	delayed qdisc.Line // stamped with the times at which frames left the token bucket, moved by any jitter

	linkDepth  packet.Depth     // the part of depth that the framing needs
	bypassable qdisc.Bypassable // queue again, or nil

	tree  *tree.Tree        // queue again, or nil
	curve *decision.Decider // nil unless the algorithm is a curve
	tuner *decision.Tuner   // nil unless the curve is retuned

	unshaped shaper.Bucket // knows the framing, and lets everything into the device queue
	policer  shaper.Bucket // bounds the share of control traffic
	seed     uint64
}

// newStages builds empty stages that can take over up to held frames.
func newStages(s spec.Bottleneck, held Holding, env *qdisc.Env, linkEnv *link.Env) (stages, error) {
	costs, err := framingOf(s)
	if err != nil {
		return stages{}, err
	}
	st := stages{
		device: qdisc.NewLine(s.DeviceQueue, max(held.Device, BypassFrames)), delay: s.Delay,
		delayed:  qdisc.NewLine(s.DelayLimit, max(s.DelayLimit, held.Delayed)+link.Overshoot),
		link:     link.New(s.Impairments, s.Seed, linkEnv),
		tokens:   shaper.New(shaper.Settings{Rate: int64(s.Rate), Burst: s.Burst, CatchUp: s.CatchUp, Framing: costs, Trace: (*trace.Trace)(s.Trace)}, env.Memory),
		policer:  shaper.New(shaper.Settings{Rate: int64(s.Rate / controlShare), Burst: controlBurst, Framing: costs}, env.Memory),
		unshaped: shaper.New(shaper.Settings{Framing: costs}, env.Memory),
		seed:     s.Seed,
	}
	if err := st.compileCurve(s.Params); err != nil {
		return stages{}, err
	}
	st.queue = qdisc.New(env, qdisc.Config{Params: s.Params, Curve: st.curve, Capacity: held.Queued})
	if costs.FromIP {
		st.linkDepth = packet.Offsets
	}
	st.store, st.bypassable, st.depth = st.queue, bypassableOf(st.queue), max(st.queue.Depth(), st.linkDepth)
	return st, nil
}

func framingOf(s spec.Bottleneck) (framing.Framing, error) {
	costs, err := framing.Parse(s.Framing)
	if s.Trace != nil && s.Framing == "" {
		costs = framing.Framing{FromIP: true, Overhead: trace.PacketOverhead}
	}
	costs.Overhead += s.Overhead
	costs.MPU = cmp.Or(s.MPU, costs.MPU)
	return costs, err
}

// compileCurve sets curve and tuner, if the algorithm has them.
func (st *stages) compileCurve(p aqm.Params) error {
	info, err := aqm.Lookup(string(p.Algorithm))
	if err != nil || !info.HasCurve() {
		return err
	}
	red, err := aqm.NewRED(p)
	if err != nil {
		return err
	}
	compiled := (*decision.Compiled)(red)
	st.curve = compiled.Decider()
	if compiled.Tuner().Period() > 0 {
		st.tuner = compiled.Tuner()
	}
	return nil
}
