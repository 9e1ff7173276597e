package bottleneck

import (
	"cmp"
	"time"

	"github.com/weir-router/weir/internal/datapath/link"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/packet/framing"
	"github.com/weir-router/weir/internal/trace"
	"github.com/weir-router/weir/spec"
)

// queue is a [qdisc.FIFO] or a [tree.Tree], which describe these methods.
type queue interface {
	Len() int
	Admit(now time.Duration, frames []frame.Frame, link *shaper.Bucket, room int) (passed []frame.Frame, bytes int)
	Serve(now time.Duration, out []frame.Frame, link *shaper.Bucket) (n, bytes int, arrived []time.Duration)
	Next() time.Duration
	Average(now time.Duration) float64
}

// stages is the part of a bottleneck that follows from its settings.
type stages struct {
	queue queue
	// The queue again, since converting one interface to another may allocate. Either fifo or tree is nil.
	store qdisc.Store
	fifo  *qdisc.FIFO
	tree  *tree.Tree

	device  qdisc.TimedRing // stamped with arrival times
	tokens  shaper.Bucket
	link    *link.Link // nil unless there are impairments
	delay   time.Duration
	delayed qdisc.TimedRing // stamped with the times at which frames left the token bucket, moved by any jitter

	depth    packet.Depth // how far the framing needs frames parsed
	direct   bool         // nothing is done to a frame after the token bucket
	wash     bool
	mostOwed int // bytes; 0 unless drops are charged

	curve  *decision.RED // nil unless the port's own algorithm is a curve
	tuning *Tuning       // nil unless that is retuned

	unshaped shaper.Bucket // knows the framing, and lets everything into the device queue
	policer  shaper.Bucket // bounds the share of control traffic
	seed     uint64
}

// newStages builds empty stages, without a queue, that can take over up to held frames.
func newStages(s spec.Bottleneck, held Holding, memory *frame.Memory, linkEnv *link.Env) (stages, error) {
	costs, err := framingOf(s)
	st := stages{
		device: qdisc.NewTimedRing(s.DeviceQueue, held.Device), delay: s.Delay,
		delayed:  qdisc.NewTimedRing(s.DelayLimit, max(s.DelayLimit, held.Delayed)+link.Overshoot),
		link:     link.New(s.Impairments, s.Seed, linkEnv),
		tokens:   shaper.New(shaper.Settings{Rate: int64(s.Rate), Burst: s.Burst, CatchUp: s.CatchUp, Framing: costs, Trace: (*trace.Trace)(s.Trace)}, memory),
		policer:  shaper.New(shaper.Settings{Rate: int64(s.Rate / controlShare), Burst: controlBurst, Framing: costs}, memory),
		unshaped: shaper.New(shaper.Settings{Framing: costs}, memory),
		seed:     s.Seed, wash: s.Wash,
	}
	st.direct = st.link == nil && s.Delay == 0 && !s.Wash
	if costs.FromIP {
		st.depth = packet.Offsets
	}
	if s.Ingress {
		st.mostOwed = int(s.Rate/8/10) + qdisc.FullFrame // 100 ms
	}
	return st, err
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
