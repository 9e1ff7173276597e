package testbed

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/traffic"
)

const (
	samplePeriod = 100 * time.Millisecond
	// tardy is how late the traffic's process may be before that counts against a cell.
	tardy = 10 * time.Millisecond

	seriesPoints = 250
)

// liveCell is a cell under way, in real or in virtual time.
type liveCell interface {
	Now() time.Duration
	// Await lets the cell run until a time, and reports false if it ended first.
	Await(at time.Duration) bool
	// Enter gives the bottleneck the settings of a stage.
	Enter(stage int) error
	// Status has the bottleneck as its last port.
	Status() (status.Router, error)
	Counts() traffic.Counts
	Stop() error
	Outcomes() traffic.Outcomes
}

// measure follows a cell to its end, and stops it.
func measure(c *scenario.Cell, routers []spec.Router, live liveCell) (result results.Cell, err error) {
	record := recording{cell: c}
	for at, next := time.Duration(0), 1; at <= c.Duration && err == nil && live.Await(at); at += samplePeriod {
		for ; next < len(c.Stages) && c.Stages[next].At <= at && err == nil; next++ {
			err = live.Enter(next)
		}
		if err == nil {
			err = record.sample(at, live)
		}
	}
	if err = errors.Join(err, live.Stop()); err != nil {
		return result, err
	}
	result = record.result(live.Outcomes())
	for i, r := range routers {
		result.Settings = append(result.Settings, results.Stage{Seconds: c.Stages[i].At.Seconds(), TOML: fileOf(r)})
	}
	for _, t := range c.Traffic {
		result.Traffic = append(result.Traffic, describe(t))
	}
	if changes := c.Hosts.Changes(); changes != nil {
		result.Traffic = append(result.Traffic, "hosts with "+strings.Join(changes, ", "))
	}
	return result, nil
}

func describe(t scenario.Traffic) string {
	what := map[scenario.Kind]string{
		scenario.TCP:   fmt.Sprintf("%d %s flows of %d-byte packets", t.Flows, t.Congestion, t.Packet),
		scenario.Web:   fmt.Sprintf("%g %s transfers a second of %d bytes in %d-byte packets", t.PerSecond, t.Congestion, t.Size, t.Packet),
		scenario.UDP:   fmt.Sprintf("UDP at %v in %d-byte packets, on %v and off %v", t.Rate, t.Packet, t.On, t.Off),
		scenario.Probe: fmt.Sprintf("%g probes a second", t.PerSecond),
	}[t.Kind]
	if t.Reverse {
		what += " on the way back"
	}
	return fmt.Sprintf("%s, round trip %v, ecn %t, from %v to %v", what, t.RTT, t.ECN, t.Start, t.Stop)
}

// reading is the whole state at one end of the measured time.
type reading struct {
	at      time.Duration // by the router's clock
	wan     status.Port
	counts  traffic.Counts
	late    float64
	stalled time.Duration
	lost    uint64 // for want of CPU, and not by the bottleneck's choice
}

// recording gathers a cell's samples.
type recording struct {
	cell         *scenario.Cell
	first, last  reading
	measuring    bool
	stalled      time.Duration
	queues, avgs []float64
	// The bulk flows' round trips above their paths', summed over flows and samples.
	tcpDelay  time.Duration
	tcpDelays int
	series    results.Series
	plotted   reading
	samples   int
}

func (r *recording) sample(due time.Duration, live liveCell) error {
	if late := live.Now() - due; late > tardy {
		r.stalled += min(late, samplePeriod)
	}
	s, err := live.Status()
	if err != nil {
		return err
	}
	now := reading{at: time.Duration(s.UptimeSeconds * float64(time.Second)), wan: s.Ports[len(s.Ports)-1], counts: live.Counts(), stalled: r.stalled}
	for i, p := range s.Ports {
		if now.late, now.lost = max(now.late, p.LateSeconds), now.lost+p.Missed+p.Drops.Device; i < len(s.Ports)-1 && p.Rate == 0 {
			now.lost += p.Drops.Overflow
		}
	}
	if r.last = now; !r.measuring {
		r.first, r.measuring = now, due+samplePeriod > r.cell.Warmup
	} else {
		r.queues, r.avgs = append(r.queues, float64(now.wan.QueuePackets)), append(r.avgs, now.wan.AvgQueue)
		r.addRoundTrips(now.counts.Flows)
	}
	if every := max(int(r.cell.Duration/samplePeriod)/seriesPoints, 1); r.samples%every == 0 {
		r.plot(due, now)
	}
	r.samples++
	return nil
}

func (r *recording) addRoundTrips(flows []traffic.Flow) {
	for _, t := range r.cell.Traffic {
		for _, f := range flows[:t.Flows] {
			if f.RTT > 0 {
				r.tcpDelay, r.tcpDelays = r.tcpDelay+max(f.RTT-t.RTT, 0), r.tcpDelays+1
			}
		}
		flows = flows[t.Flows:]
	}
}

func (r *recording) plot(due time.Duration, now reading) {
	round := func(v float64) float64 { return math.Round(v*100) / 100 }
	s := &r.series
	s.Seconds = append(s.Seconds, due.Seconds())
	s.Queue = append(s.Queue, float64(now.wan.QueuePackets))
	s.Average = append(s.Average, round(now.wan.AvgQueue))
	s.LinkMbit = append(s.LinkMbit, round(mbit(int64(now.wan.TxBytes-r.plotted.wan.TxBytes), now.at-r.plotted.at)))
	r.plotted = now
	if r.cell.FlowSeries && s.Flows == nil {
		s.Flows = make([]results.FlowSeries, len(now.counts.Flows))
	}
	for i := range s.Flows {
		f, state := &s.Flows[i], now.counts.Flows[i]
		f.Window, f.RTTMillis = append(f.Window, float64(state.Window)), append(f.RTTMillis, round(millis(state.RTT)))
	}
}
