// Package trend turns a router's counters into figures over time, for the live page and top.
package trend

import (
	"slices"
	"time"

	"github.com/weir-router/weir/status"
)

// Period is the time between samples.
const Period = 500 * time.Millisecond

// Sample is the router over the time between two statuses.
type Sample struct {
	UptimeSeconds float64   `json:"uptime_seconds"` // at the end of that time
	WorkerLoad    []float64 `json:"worker_load"`    // the share of the time that each worker was busy
	Ports         []Port    `json:"ports"`
}

// Port is one port's part of a Sample. Queue and Average are as they were at its end.
type Port struct {
	Queue   float64 `json:"queue_packets"`
	Average float64 `json:"avg_queue"`
	RxMbit  float64 `json:"rx_mbit"` // from the link, without what Linux sent by the port
	TxMbit  float64 `json:"tx_mbit"`
	TxPPS   float64 `json:"tx_pps"`
	DropPPS float64 `json:"drop_pps"`
	MarkPPS float64 `json:"mark_pps"`
	// Delay is nil if no packet left the queue, since a stalled queue's delay is not 0.
	Delay *Delay `json:"delay"`
}

// Delay is the sojourn time of the packets that left a queue, in milliseconds.
type Delay struct {
	Mean float64 `json:"mean_ms"`
	P99  float64 `json:"p99_ms"`
}

// History is the latest samples, the oldest first.
type History struct {
	Keep    time.Duration
	Samples []Sample
	last    *status.Router
}

// Add makes a sample of the time since the last status. If the router has been
// restarted since, the history starts again.
func (h *History) Add(now status.Router) {
	before := h.last
	h.last = &now
	if before == nil || !continues(before, &now) {
		h.Samples = nil
		return
	}
	if now.UptimeSeconds > before.UptimeSeconds {
		h.Samples = append(h.Since(now.UptimeSeconds-h.Keep.Seconds()), between(before, &now))
	}
}

// Since returns the samples later than an uptime. Add never changes them.
func (h *History) Since(uptimeSeconds float64) []Sample {
	first := slices.IndexFunc(h.Samples, func(s Sample) bool { return s.UptimeSeconds > uptimeSeconds })
	if first < 0 {
		return []Sample{}
	}
	return h.Samples[first:]
}

func continues(before, now *status.Router) bool {
	return now.UptimeSeconds >= before.UptimeSeconds && len(now.Workers) == len(before.Workers) &&
		slices.EqualFunc(before.Ports, now.Ports, func(was, is status.Port) bool {
			return was.Name == is.Name && was.QueueDelay.Packets <= is.QueueDelay.Packets
		})
}

func between(before, now *status.Router) Sample {
	seconds := now.UptimeSeconds - before.UptimeSeconds
	perSecond := func(was, is uint64) float64 { return float64(max(is, was)-was) / seconds }
	s := Sample{UptimeSeconds: now.UptimeSeconds, WorkerLoad: []float64{}}
	for i, w := range now.Workers {
		s.WorkerLoad = append(s.WorkerLoad, (w.BusySeconds-before.Workers[i].BusySeconds)/seconds)
	}
	for i := range now.Ports {
		was, is := &before.Ports[i], &now.Ports[i]
		s.Ports = append(s.Ports, Port{
			Queue:   float64(is.QueuePackets),
			Average: is.AvgQueue,
			RxMbit:  perSecond(was.RxBytes-was.FromKernelBytes, is.RxBytes-is.FromKernelBytes) * 8 / 1e6,
			TxMbit:  perSecond(was.TxBytes, is.TxBytes) * 8 / 1e6,
			TxPPS:   perSecond(was.TxPackets, is.TxPackets),
			DropPPS: perSecond(was.Drops.Total(), is.Drops.Total()),
			MarkPPS: perSecond(was.Marked, is.Marked),
			Delay:   delayOf(is.QueueDelay.Since(was.QueueDelay)),
		})
	}
	return s
}

func delayOf(d status.Delays) *Delay {
	if d.Packets == 0 {
		return nil
	}
	return &Delay{Mean: d.Mean().Seconds() * 1000, P99: d.Quantile(0.99).Seconds() * 1000}
}
