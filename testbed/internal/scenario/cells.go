package scenario

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/trace"
	"github.com/weir-router/weir/spec"
)

// BottleneckPort is the router's port towards the receiver.
const BottleneckPort = "wan"

// reverseSeeds sets the seeds of the way back apart from the bottleneck's, which have 32 bits.
const reverseSeeds = 1 << 33

// Key names a cell within a run.
type Key struct {
	Experiment string  `json:"experiment"`
	Profile    Profile `json:"profile"`
	Flows      int     `json:"flows"`
	Algorithm  string  `json:"algorithm"`
	Repeat     int     `json:"repeat"`
	Point      Point   `json:"sweep,omitempty"`
}

// Contest names the experiment, with its load and its point of a sweep.
func (k Key) Contest() string {
	name := fmt.Sprintf("%s, %d flows", k.Experiment, k.Flows)
	if k.Flows == 1 {
		name = k.Experiment + ", 1 flow"
	}
	for _, c := range k.Point.Coordinates() {
		name += fmt.Sprintf(", %s %s", c.Key, c.Value)
	}
	return name
}

// Sender is what sets one sending host apart from another.
type Sender struct {
	RTT time.Duration
	ECN bool
}

// serves reports whether traffic can come from the host. Only TCP takes ECN from its host.
func (s Sender) serves(t Traffic) bool { return s.RTT == t.RTT && (s.ECN == t.ECN || !t.OverTCP()) }

// SenderOf returns the place in Senders of the host that some traffic comes from.
func (c *Cell) SenderOf(t Traffic) int {
	return slices.IndexFunc(c.Senders, func(s Sender) bool { return s.serves(t) })
}

// Cell is one run of a scenario: one algorithm, with one number of flows.
type Cell struct {
	Key
	Duration, Warmup time.Duration
	Seed             uint64
	Traffic          []Traffic // with every Flows and Stop filled in
	Senders          []Sender
	Hosts            Hosts `json:",omitzero"`
	// FlowSeries asks for each bulk flow's window and round trip over time.
	FlowSeries bool `json:",omitzero"`
	// Stages is the bottleneck from the start, and from each change on.
	Stages []Stage
	// Reverse is the way back, which is not shaped if this is zero.
	Reverse spec.Bottleneck `json:",omitzero"`
}

// Stage is the bottleneck from a time on.
type Stage struct {
	At   time.Duration
	Port spec.Port
}

// cells checks the scenario, which is one of so many points, and lists its cells.
func (s *Scenario) cells(seed uint64, points int) (cells []Cell, err error) {
	algorithms, profiles := s.Algorithms, s.Profiles
	if algorithms == nil {
		for _, v := range s.Variants {
			algorithms = append(algorithms, v.Label)
		}
	}
	bottleneck := tomlfile.Table{Where: s.top.Where, Entries: s.Bottleneck}
	if algorithms == nil {
		name, _ := label(cmp.Or(bottleneck.Find("aqm").Text, Default)) // a bad one is reported below
		algorithms = []string{name}
	}
	if profiles == nil {
		if profiles = []Profile{Real}; bottleneck.Find("spacing").Text != "" || bottleneck.Find("device_queue").Text != "" {
			profiles = []Profile{Own}
		}
	}
	switch n := len(algorithms) * len(profiles) * len(s.Flows) * s.Repeats * points; {
	case bottleneck.Find("rate").Text == "" && bottleneck.Find("trace").Text == "":
		return nil, bottleneck.Find("rate").Errorf(`the scenario needs a [bottleneck] table with one, such as rate = "10mbit"`)
	case s.Warmup >= s.Duration:
		return nil, s.top.Find("warmup").Errorf("%v leaves nothing of the duration, %v; make it shorter", s.Warmup, s.Duration)
	case n > maxCells:
		return nil, s.top.Find("repeats").Errorf("the scenario has %d cells and the limit is %d; use fewer repeats, flows or algorithms, or shorter lists", n, maxCells)
	}
	for _, profile := range profiles {
		for _, algorithm := range algorithms {
			stages, err := s.stages(profile, algorithm)
			if err != nil {
				return nil, err
			}
			reverse, err := s.reverse(profile, algorithm)
			if err != nil {
				return nil, err
			}
			for _, flows := range s.Flows {
				cell := Cell{
					Key: Key{s.Name, profile, flows, algorithm, 0, s.Point}, Duration: s.Duration, Warmup: s.Warmup,
					Hosts: s.Hosts.in(profile), FlowSeries: s.FlowSeries, Stages: stages, Reverse: reverse,
				}
				if err := s.addTraffic(&cell); err != nil {
					return nil, err
				}
				// Every algorithm meets the same start times in a repeat.
				for cell.Repeat = 1; cell.Repeat <= s.Repeats; cell.Repeat++ {
					cell.Seed = seed + uint64(cell.Repeat-1)
					cells = append(cells, cell)
				}
			}
		}
	}
	return cells, nil
}

func (s *Scenario) addTraffic(c *Cell) error {
	total := 0
	for _, t := range s.Traffic {
		if t.Stop = min(cmp.Or(t.Stop, s.Duration), s.Duration); t.Kind == TCP {
			t.Flows = cmp.Or(t.Flows, c.Flows)
		}
		if c.SenderOf(t) < 0 {
			// A host for UDP suits the first TCP that may join it.
			i := slices.IndexFunc(s.Traffic, func(other Traffic) bool { return other.OverTCP() && other.RTT == t.RTT })
			c.Senders = append(c.Senders, Sender{t.RTT, t.OverTCP() && t.ECN || !t.OverTCP() && i >= 0 && s.Traffic[i].ECN})
		}
		if total += t.Flows; total > MaxFlows {
			return t.table.Find("flows").Errorf("this makes %d TCP flows in all, and the limit is %d; use fewer", total, MaxFlows)
		}
		if len(c.Senders) > 1 && s.Reverse != nil {
			return t.table.Find("rtt").Errorf("all traffic shares the one link of [reverse], so it needs the same rtt and ecn")
		}
		if t.Reverse && s.Reverse == nil {
			return t.table.Find("reverse").Errorf(`the way back has no rate; add a [reverse] table with one, such as rate = "1mbit"`)
		}
		if len(c.Senders) > maxSenders {
			return t.table.Find("rtt").Errorf("there are over %d different round trips; use fewer", maxSenders)
		}
		c.Traffic = append(c.Traffic, t)
	}
	return nil
}

// Router returns the router's description in a stage. Port i is sender i's, and
// the last is the bottleneck. Half of the shortest round trip is spent behind
// the bottleneck, and the rest of each on the way back.
func (c *Cell) Router(stage int) spec.Router {
	r := spec.Router{Mode: spec.Route, CPUs: []int{spec.AnyCPU}}
	if len(c.Senders) == 1 { // which asks the least of a user namespace
		r.Mode = spec.Bridge
	}
	wan := c.Stages[stage].Port
	wan.Seed, wan.Delay = cmp.Or(wan.Seed, c.Seed), c.BaseRTT()/2
	for i, sender := range c.Senders {
		lan := spec.Port{Name: fmt.Sprint("lan", i), Bottleneck: c.Reverse}
		lan.Delay = sender.RTT - wan.Delay
		if lan.Rate > 0 {
			lan.Seed = cmp.Or(lan.Seed, c.Seed+reverseSeeds)
		}
		r.Ports = append(r.Ports, lan)
	}
	r.Ports = append(r.Ports, wan)
	return r
}

// BaseRTT returns the shortest round trip.
func (c *Cell) BaseRTT() time.Duration {
	return slices.MinFunc(c.Senders, func(a, b Sender) int { return cmp.Compare(a.RTT, b.RTT) }).RTT
}

// Capacity returns the bottleneck's mean rate after the warm-up.
func (c *Cell) Capacity() aqm.Rate {
	var bits float64
	var began time.Duration // the stage's trace
	for i, stage := range c.Stages {
		from, to := max(stage.At, c.Warmup), c.Duration
		if i+1 < len(c.Stages) {
			to = max(c.Stages[i+1].At, from)
		}
		if i > 0 && stage.Port.Trace.String() != c.Stages[i-1].Port.Trace.String() {
			began = stage.At
		}
		if t := (*trace.Trace)(stage.Port.Trace); t != nil {
			bits += float64(t.Count(to-began)-t.Count(from-began)) * 8 * (trace.OpportunityBytes - trace.PacketOverhead + packet.EthernetSize)
		} else {
			bits += float64(stage.Port.Rate) * (to - from).Seconds()
		}
	}
	return max(aqm.Rate(bits/(c.Duration-c.Warmup).Seconds()), 1)
}

// CheckHost returns an error that names the place of a congestion control that
// usable rejects.
func (c *Cell) CheckHost(usable func(congestion string) error) error {
	for _, t := range c.Traffic {
		if !t.OverTCP() {
			continue
		}
		if err := usable(t.Congestion); err != nil {
			return t.table.Find("congestion").Errorf("%w", err)
		}
	}
	return nil
}

// Blame returns an error at the place of a key of the bottleneck.
func (s *Scenario) Blame(key, format string, args ...any) error {
	return tomlfile.Table{Where: s.top.Where, Entries: s.Bottleneck}.Find(key).Errorf(format, args...)
}
