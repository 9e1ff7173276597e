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
	// A cell is starved if for more than this share of its time the router was
	// over 2 ms late with a packet, or the traffic's process over tardy late.
	starvedShare = 0.03
	tardy        = 10 * time.Millisecond

	seriesPoints = 250
)

// reading is the whole state at one end of the measured time.
type reading struct {
	at      time.Duration // by the router's clock
	wan     status.Port
	flows   []int64
	total   int64
	late    float64
	stalled time.Duration
	lost    uint64 // for want of CPU, and not by the bottleneck's choice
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
	now.flows, now.total = load.Delivered()
	for i, p := range s.Ports {
		if now.late, now.lost = max(now.late, p.LateSeconds), now.lost+p.Missed+p.Drops.Device; i < len(s.Ports)-1 {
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
		CapacityMbit: float64(c.Capacity()) / 1e6, IO: to.wan.IO, Drops: drops, Series: r.series,
		LateShare: max(to.late-from.late, (to.stalled-from.stalled).Seconds()) / over.Seconds(),
	}
	if lost := to.lost - from.lost; lost*1000 > delays.Packets {
		out.LateShare = 1
	}
	link := mbit(int64(to.wan.TxBytes-from.wan.TxBytes), over)
	out.Measures = results.Measures{
		"mean_queue": stat.Mean(r.queues, nil), "mean_avg": stat.Mean(r.avgs, nil),
		"link_mbit": link, "utilisation": link / out.CapacityMbit, "goodput_mbit": mbit(to.total-from.total, over),
		"delay_mean_ms": millis(delays.Mean()), "delay_p50_ms": millis(delays.Quantile(0.5)),
		"delay_p90_ms": millis(delays.Quantile(0.9)), "delay_p99_ms": millis(delays.Quantile(0.99)),
		"drop_fraction": float64(queueDrops) / float64(max(queueDrops+delays.Packets, 1)),
		"early":         float64(drops.Early), "forced": float64(drops.Forced), "overflow": float64(drops.Overflow),
		"marked": float64(to.wan.Marked - from.wan.Marked),
	}
	var sum, squares float64
	for i := range to.flows {
		rate := mbit(to.flows[i]-from.flows[i], over)
		out.FlowMbit, sum, squares = append(out.FlowMbit, math.Round(rate*1e4)/1e4), sum+rate, squares+rate*rate
	}
	if squares > 0 {
		out.Measures["jain"] = sum * sum / (float64(len(to.flows)) * squares)
	}
	transfers, probes := load.Timings()
	r.addTimings(out.Measures, transfers, "fct", "fct_unfinished")
	r.addTimings(out.Measures, probes, "probe", "probe_loss")
	return out
}

// addTimings adds percentiles and the share that never ended. It leaves out what
// began in the warm-up, or in the last tenth, when it had no fair chance to end.
func (r *recording) addTimings(m results.Measures, timings []traffic.Timing, prefix, unended string) {
	var took []float64
	c, begun := r.cell, 0.0
	for _, t := range timings {
		if t.At >= c.Warmup && t.At <= c.Duration-(c.Duration-c.Warmup)/10 {
			if begun++; t.Took >= 0 {
				took = append(took, millis(t.Took))
			}
		}
	}
	if begun > 0 {
		m[unended] = 1 - float64(len(took))/begun
	}
	if slices.Sort(took); len(took) > 0 {
		m[prefix+"_p50_ms"], m[prefix+"_p99_ms"] = stat.Quantile(0.5, stat.Empirical, took, nil), stat.Quantile(0.99, stat.Empirical, took, nil)
	}
}
