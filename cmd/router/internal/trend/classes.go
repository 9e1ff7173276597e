package trend

import (
	"slices"
	"time"

	"github.com/weir-router/weir/status"
)

const (
	// classSpan is how far back Classes goes.
	classSpan = 5 * time.Minute
	// mostPoints bounds its memory, at 44 bytes each. Many classes get fewer points each.
	mostPoints = 1_000_000
)

// ClassPeriod is the time between samples of so many circuits and nodes.
func ClassPeriod(classes int) time.Duration {
	return max(2*time.Second, classSpan*time.Duration(classes)/mostPoints)
}

// Classes is the last minutes of every circuit and node, so that one that somebody
// complains about has a past to show.
type Classes struct {
	times  []time.Duration // of the samples that are kept
	count  uint32          // of all samples ever
	series map[ClassName]*series
}

// ClassName is a circuit's ID or a node's name. The other is empty.
type ClassName struct{ Circuit, Node string }

type series struct {
	last   [2]totals // down and up
	sample uint32    // of last
	points []point   // leaves out the samples in which nothing happened
}

type totals struct{ bytes, drops, retransmits, segments uint64 }

type point struct {
	sample  uint32
	figures [2]Figures
}

// Figures is one direction of a class between two samples. The two times are as they were at the second.
type Figures struct {
	Mbit              float32 `json:"mbit"`
	DelayMillis       float32 `json:"delay_ms"`
	RTTMillis         float32 `json:"rtt_ms,omitempty"`
	DropPPS           float32 `json:"drop_pps"`
	RetransmitPercent float32 `json:"retransmit_percent"`
}

// ClassSample is a class at some time before now.
type ClassSample struct {
	AgeSeconds float64 `json:"age_seconds"`
	Down       Figures `json:"down"`
	Up         Figures `json:"up"`
}

// Add samples the circuits and nodes of s, and forgets all others.
func (h *Classes) Add(now time.Duration, s *status.Subscribers) {
	if h.series == nil {
		h.series = map[ClassName]*series{}
	}
	var elapsed time.Duration
	if len(h.times) > 0 {
		elapsed = now - h.times[len(h.times)-1]
	}
	h.count++
	h.times = slices.DeleteFunc(append(h.times, now), func(at time.Duration) bool { return now-at > classSpan })
	for i := range s.Nodes {
		h.add(ClassName{Node: s.Nodes[i].Name}, &s.Nodes[i].Class, elapsed)
	}
	for i := range s.Circuits {
		h.add(ClassName{Circuit: s.Circuits[i].ID}, &s.Circuits[i].Class, elapsed)
	}
	for name, one := range h.series {
		if one.sample != h.count {
			delete(h.series, name)
		}
	}
}

// first returns the number of the oldest sample that is kept.
func (h *Classes) first() uint32 { return h.count + 1 - uint32(len(h.times)) }

func (h *Classes) add(name ClassName, c *status.Class, elapsed time.Duration) {
	s, known := h.series[name]
	if !known {
		s = new(series)
		h.series[name] = s
	}
	p, active := point{sample: h.count}, false
	for d, share := range [2]*status.Share{&c.Down, &c.Up} {
		was, is := s.last[d], totals{share.TxBytes, share.Drops, share.Retransmits, share.TCPSegments}
		s.last[d], active = is, active || is != was
		gain := func(was, is uint64) float64 { return float64(max(is, was) - was) }
		p.figures[d] = Figures{
			Mbit: float32(gain(was.bytes, is.bytes) * 8 / 1e6 / elapsed.Seconds()), DropPPS: float32(gain(was.drops, is.drops) / elapsed.Seconds()),
			DelayMillis: float32(1000 * share.DelaySeconds), RTTMillis: float32(1000 * share.RTTSeconds),
			RetransmitPercent: float32(100 * gain(was.retransmits, is.retransmits) / max(gain(was.segments, is.segments), 1)),
		}
	}
	s.sample = h.count
	s.points = slices.DeleteFunc(s.points, func(p point) bool { return p.sample < h.first() })
	if active && known && elapsed > 0 {
		s.points = append(s.points, p)
	}
}

// Of returns the samples of one class, the oldest first.
func (h *Classes) Of(name ClassName, now time.Duration) []ClassSample {
	samples := []ClassSample{}
	s := h.series[name]
	if s == nil {
		return samples
	}
	for _, at := range h.times {
		samples = append(samples, ClassSample{AgeSeconds: (now - at).Seconds()})
	}
	for _, p := range s.points {
		to := &samples[p.sample-h.first()]
		to.Down, to.Up = p.figures[0], p.figures[1]
	}
	if h.first() == 1 { // which had nothing before it to give a rate
		return samples[1:]
	}
	return samples
}
