package testbed

import (
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"github.com/weir-router/weir/status"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/traffic"
)

func mbit(bytes int64, over time.Duration) float64 {
	return float64(bytes) * 8 / max(over.Seconds(), 1e-9) / 1e6
}
func millis(d time.Duration) float64 { return d.Seconds() * 1000 }

func (r *recording) result(outcomes traffic.Outcomes) results.Cell {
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
	r.addClassLosses(out.Measures, outcomes.Datagrams)
	if r.tcpDelays > 0 {
		out.Measures["tcp_delay_ms"] = millis(r.tcpDelay) / float64(r.tcpDelays)
	}
	r.addTimings(out.Measures, outcomes.Transfers, "fct", "fct_unfinished", func(t traffic.Timing) time.Duration { return t.Took })
	r.addTimings(out.Measures, outcomes.Probes, "probe", "probe_loss", func(t traffic.Timing) time.Duration { return max(t.Took-t.Least, 0) })
	return out
}

// addGoodputs adds the measures of what was delivered.
func (r *recording) addGoodputs(out *results.Cell, over time.Duration) {
	from, to, m := r.first.counts, r.last.counts, out.Measures
	var bulk, squares float64
	var perFlow []float64 // in each group that crosses the bottleneck
	flow, responsive := 0, false
	for _, t := range r.cell.Traffic {
		responsive = responsive || t.Kind == scenario.Web || t.Kind == scenario.TCP && !t.Reverse
		var group float64
		for range t.Flows {
			rate := mbit(to.Flows[flow].Delivered-from.Flows[flow].Delivered, over)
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

// addClassLosses adds the share of the bulk flows' segments that were sent again, and the
// most that a UDP flow lost. What a flow sends beyond an equal share of the link is not its to lose.
func (r *recording) addClassLosses(m results.Measures, datagrams []traffic.Datagrams) {
	var sent, resent int64
	for i, f := range r.last.counts.Flows {
		sent, resent = sent+f.Sent-r.first.counts.Flows[i].Sent, resent+f.Resent-r.first.counts.Flows[i].Resent
	}
	if sent > 0 {
		m["tcp_loss"] = float64(resent) / float64(sent)
	}
	var sharers int
	for _, t := range r.cell.Traffic {
		if t.Kind == scenario.UDP {
			sharers++
		} else if !t.Reverse {
			sharers += t.Flows
		}
	}
	for i, t := range r.cell.Traffic {
		if d := datagrams[i]; d.Sent > 0 {
			rate := float64(t.Rate)
			if t.On > 0 {
				rate *= float64(t.On) / float64(t.On+t.Off)
			}
			owed := float64(d.Sent) * min(float64(r.cell.Capacity())/float64(sharers)/rate, 1)
			m["udp_loss"] = max(m["udp_loss"], 1-float64(d.Arrived)/owed)
		}
	}
}

// addTimings adds percentiles of the figure that shown gives, the share that never ended,
// and the promptness.
func (r *recording) addTimings(m results.Measures, timings []traffic.Timing, prefix, unended string, shown func(traffic.Timing) time.Duration) {
	var took []float64
	var begun, promptness float64
	for _, t := range timings {
		if !r.cell.Judges(t.At) {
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
