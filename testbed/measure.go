package testbed

import (
	"fmt"
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/status"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/traffic"
)

const (
	// tardy is how late the traffic's process may be before that counts against a cell.
	tardy = 10 * time.Millisecond

	seriesPoints = 250
)

// reading is the whole state at one end of the measured time.
type reading struct {
	at        time.Duration // by the router's clock
	wan       status.Port
	delivered traffic.Delivered
	late      float64
	stalled   time.Duration
	lost      uint64 // for want of CPU, and not by the bottleneck's choice
}

// recording gathers a cell's samples.
type recording struct {
	cell           *scenario.Cell
	first, last    reading
	measuring      bool
	stalled        time.Duration
	queues, avgs   []float64
	series         results.Series
	plotted        reading
	samples, every int
}

func (r *recording) sample(due time.Duration, router *lab.Router, load *traffic.Load) error {
	if late := load.Now() - due; late > tardy {
		r.stalled += min(late, samplePeriod)
	}
	s, err := router.Status()
	if err != nil {
		return err
	}
	if s.Unaccounted() != 0 {
		return fmt.Errorf("the router's counters are off by %d packets", s.Unaccounted())
	}
	now := reading{at: time.Duration(s.UptimeSeconds * float64(time.Second)), wan: s.Ports[len(s.Ports)-1], stalled: r.stalled}
	now.delivered = load.Delivered()
	for i, p := range s.Ports {
		if now.late, now.lost = max(now.late, p.LateSeconds), now.lost+p.Missed+p.Drops.Device; i < len(s.Ports)-1 && p.Rate == 0 {
			now.lost += p.Drops.Overflow
		}
	}
	if r.last = now; !r.measuring {
		r.first, r.measuring = now, due+samplePeriod > r.cell.Warmup
	} else {
		r.queues, r.avgs = append(r.queues, float64(now.wan.QueuePackets)), append(r.avgs, now.wan.AvgQueue)
	}
	if r.every = max(int(r.cell.Duration/samplePeriod)/seriesPoints, 1); r.samples%r.every == 0 {
		round := func(v float64) float64 { return math.Round(v*100) / 100 }
		r.series.Seconds = append(r.series.Seconds, due.Seconds())
		r.series.Queue = append(r.series.Queue, float64(now.wan.QueuePackets))
		r.series.Average = append(r.series.Average, round(now.wan.AvgQueue))
		r.series.LinkMbit = append(r.series.LinkMbit, round(mbit(int64(now.wan.TxBytes-r.plotted.wan.TxBytes), now.at-r.plotted.at)))
		r.plotted = now
	}
	r.samples++
	return nil
}

func mbit(bytes int64, over time.Duration) float64 {
	return float64(bytes) * 8 / max(over.Seconds(), 1e-9) / 1e6
}
func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

func (r *recording) result(load *traffic.Load) results.Cell {
	c, from, to := r.cell, &r.first, &r.last
	over, delays := to.at-from.at, to.wan.QueueDelay.Since(from.wan.QueueDelay)
	drops := status.Drops{
		Early: to.wan.Drops.Early - from.wan.Drops.Early, Forced: to.wan.Drops.Forced - from.wan.Drops.Forced,
		Overflow: to.wan.Drops.Overflow - from.wan.Drops.Overflow,
	}
	queueDrops := drops.Total()
	drops.Loss = to.wan.Drops.Loss - from.wan.Drops.Loss
	out := results.Cell{
		Key: c.Key, Seed: c.Seed, Seconds: c.Duration.Seconds(), WarmupSeconds: c.Warmup.Seconds(), RTTMillis: millis(c.BaseRTT()),
		CapacityMbit: float64(c.Capacity()) / 1e6, ReverseMbit: float64(c.Reverse.Rate) / 1e6, IO: to.wan.IO, Drops: drops, Series: r.series,
		LateShare: max(to.late-from.late, (to.stalled-from.stalled).Seconds()) / over.Seconds(),
	}
	if lost := to.lost - from.lost; lost*1000 > delays.Packets {
		out.LateShare = 1
	}
	link := mbit(int64(to.wan.TxBytes-from.wan.TxBytes), over)
	out.Measures = results.Measures{
		"mean_queue": stat.Mean(r.queues, nil), "mean_avg": stat.Mean(r.avgs, nil),
		"link_mbit": link, "utilisation": link / out.CapacityMbit,
		"delay_mean_ms": millis(delays.Mean()), "delay_p50_ms": millis(delays.Quantile(0.5)),
		"delay_p90_ms": millis(delays.Quantile(0.9)), "delay_p99_ms": millis(delays.Quantile(0.99)),
		"drop_fraction": float64(queueDrops) / float64(max(queueDrops+delays.Packets, 1)),
		"early":         float64(drops.Early), "forced": float64(drops.Forced), "overflow": float64(drops.Overflow),
		"marked": float64(to.wan.Marked - from.wan.Marked),
	}
	r.addGoodputs(&out, over)
	transfers, probes := load.Timings()
	r.addTimings(out.Measures, transfers, "fct", "fct_unfinished", func(t traffic.Timing) time.Duration { return t.Took })
	r.addTimings(out.Measures, probes, "probe", "probe_loss", func(t traffic.Timing) time.Duration { return max(t.Took-t.Least, 0) })
	return out
}

// addGoodputs adds the measures of what was delivered.
func (r *recording) addGoodputs(out *results.Cell, over time.Duration) {
	from, to, m := r.first.delivered, r.last.delivered, out.Measures
	var bulk, squares float64
	var perFlow []float64 // in each group that crosses the bottleneck
	flow, responsive := 0, false
	for _, t := range r.cell.Traffic {
		responsive = responsive || t.Kind == scenario.Web || t.Kind == scenario.TCP && !t.Reverse
		var group float64
		for range t.Flows {
			rate := mbit(to.Flows[flow]-from.Flows[flow], over)
			flow, group = flow+1, group+rate
			if !t.Reverse {
				out.FlowMbit, squares = append(out.FlowMbit, math.Round(rate*1e4)/1e4), squares+rate*rate
			}
		}
		if t.Reverse {
			m["reverse_goodput_mbit"] += group
		} else if t.Flows > 0 {
			bulk, perFlow = bulk+group, append(perFlow, group/float64(t.Flows))
		}
	}
	tcp := bulk + mbit(to.Web-from.Web, over)
	m["goodput_mbit"] = tcp + mbit(to.UDP-from.UDP, over)
	if responsive {
		m["tcp_goodput_mbit"] = tcp
	}
	if squares > 0 {
		m["jain"] = bulk * bulk / (float64(len(out.FlowMbit)) * squares)
	}
	if len(perFlow) == 2 && perFlow[0] > 0 {
		m["goodput_ratio"] = perFlow[1] / perFlow[0]
	}
}

// addTimings adds percentiles of the figure that shown gives, the share that never ended,
// and the promptness. It leaves out what began in the warm-up, or in the last tenth,
// when it had no fair chance to end.
func (r *recording) addTimings(m results.Measures, timings []traffic.Timing, prefix, unended string, shown func(traffic.Timing) time.Duration) {
	var took []float64
	var begun, promptness float64
	c := r.cell
	for _, t := range timings {
		if t.At < c.Warmup || t.At > c.Duration-(c.Duration-c.Warmup)/10 {
			continue
		}
		begun++
		if t.Took >= 0 {
			took = append(took, millis(shown(t)))
			promptness += results.Promptness(millis(t.Least), millis(t.Took-t.Least))
		}
	}
	if begun > 0 {
		m[unended], m[prefix+"_promptness"] = 1-float64(len(took))/begun, promptness/begun
	}
	if slices.Sort(took); len(took) > 0 {
		m[prefix+"_p50_ms"], m[prefix+"_p99_ms"] = stat.Quantile(0.5, stat.Empirical, took, nil), stat.Quantile(0.99, stat.Empirical, took, nil)
	}
}
