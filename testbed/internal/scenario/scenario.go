// Package scenario reads experiments from TOML and expands them into cells.
package scenario

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/suggest"
	"github.com/weir-router/weir/internal/text/tomlfile"
)

// Limits on a scenario.
const (
	MaxFlows    = 1000
	maxDuration = time.Hour
	maxRepeats  = 100
	maxSenders  = 16
	maxEntries  = 64 // of each kind of table
	maxCells    = 20000
)

// Default is the label of what a port gets when it names no algorithm.
const Default = "default"

// Profile is a way to set up the papers' bottleneck.
type Profile string

const (
	// NS3 is ns-3's defaults: wait spacing, and a device queue that the algorithm cannot see.
	NS3 Profile = "ns3"
	// NS2 is ns-2's defaults: wait spacing, and no hidden queue.
	NS2 Profile = "ns2"
	// Real is uniform spacing and no hidden queue.
	Real Profile = "real"
	// Own is the name of a scenario's own choice of those two settings.
	Own Profile = "own"
)

// Profiles lists them in the order of a report.
var Profiles = []Profile{NS3, NS2, Real, Own}

// Kind is a kind of traffic.
type Kind string

// The kinds.
const (
	TCP   Kind = "tcp"
	UDP   Kind = "udp"
	Web   Kind = "web"
	Probe Kind = "probe"
)

// Traffic is a group of like flows.
type Traffic struct {
	Kind        Kind
	Flows       int // 0 for the cell's number
	RTT         time.Duration
	Start, Stop time.Duration // a Stop of 0 is the end
	Packet      int           // the size of an IP packet
	Congestion  string
	ECN         bool
	Reverse     bool          `json:",omitzero"` // tcp that flows from the receiver
	Rate        aqm.Rate      // udp
	On, Off     time.Duration // udp, if it comes in bursts
	Size        int           // web
	PerSecond   float64       // web and probe

	table tomlfile.Table
}

// OverTCP reports whether the traffic answers to congestion.
func (t Traffic) OverTCP() bool { return t.Kind == TCP || t.Kind == Web }

// Change is new settings for the bottleneck in mid-run.
type Change struct {
	At       time.Duration
	Settings []config.Setting
}

// Variant is an algorithm with settings of its own, under a name.
type Variant struct {
	Label    string
	Settings []config.Setting
}

// Published is a paper's figures for an algorithm, one for each number of flows.
type Published struct {
	Algorithm string    `json:"algorithm"`
	Flows     []int     `json:"flows"`
	Average   []float64 `json:"mean_avg"`
	Link      []float64 `json:"link_mbit"`
}

// Claim says that an algorithm beats its rivals in a measure.
type Claim struct {
	Text      string   `json:"text"`
	Algorithm string   `json:"algorithm"`
	Rivals    []string `json:"rivals"`
	Measure   string   `json:"measure"`
	Flows     []int    `json:"flows"`
	Margin    float64  `json:"margin"` // the least lead, as a share of the rival's figure
}

// ClaimMeasures are the measures that a claim can be about, and whether more is better.
var ClaimMeasures = map[string]bool{
	"mean_avg": false, "mean_queue": false, "delay_mean_ms": false, "delay_p99_ms": false, "drop_fraction": false,
	"link_mbit": true, "goodput_mbit": true, "jain": true,
}

// Scenario is an experiment.
type Scenario struct {
	Name, Title      string
	Algorithms       []string
	Flows            []int
	Profiles         []Profile
	Duration, Warmup time.Duration
	RTT              time.Duration
	Repeats          int
	Hosts            Hosts
	FlowSeries       bool
	Point            Point

	Bottleneck []config.Setting
	Reverse    []config.Setting // if there are any, the way back is the bottleneck with these in place of its own
	Traffic    []Traffic
	Changes    []Change
	Variants   []Variant
	Published  []Published
	Claims     []Claim

	// Warnings are about settings that may not be what was meant. Listing the cells finds them.
	Warnings []string

	top tomlfile.Table
}

//go:embed builtin/*.toml
var builtin embed.FS

// Groups name sets of built-in scenarios.
var Groups = map[string][]string{
	"papers":   {"red-le", "tr-red", "dl-red", "ref-red", "esared"},
	"rfc7928":  {"congestion", "rtt-fairness", "unresponsive", "bursts", "rate-change"},
	"links":    {"asymmetric", "lossy", "varying"},
	"lines":    {"home", "slow-line", "load-step", "video", "mixed"},
	"training": {"training-paths", "training-fast", "training-ecn", "training-bursts", "training-step"},
}

// Names lists the built-in scenarios.
func Names() []string {
	return slices.Concat(Groups["papers"], Groups["rfc7928"], Groups["links"], Groups["lines"], []string{"range", "defaults-10", "defaults-100"}, Groups["training"])
}

// Expand puts each group's members in its place.
func Expand(names []string) (all []string) {
	for _, name := range names {
		if members, ok := Groups[strings.ToLower(name)]; ok {
			all = append(all, members...)
		} else {
			all = append(all, name)
		}
	}
	return all
}

// Source returns the text of a built-in scenario.
func Source(name string) ([]byte, error) {
	text, err := builtin.ReadFile("builtin/" + strings.ReplaceAll(strings.ToLower(name), "_", "-") + ".toml")
	if err != nil {
		return nil, fmt.Errorf("there is no scenario or file %.60q; the nearest built-in one is %q, and `router testbed list` shows them all",
			name, suggest.Nearest(name, append(Names(), slices.Sorted(maps.Keys(Groups))...)))
	}
	return text, nil
}

// Load reads the scenario that a built-in name or a path stands for.
func Load(name string, o Overrides) (_ Sweep, err error) {
	var tables []tomlfile.Table
	text, unknown := Source(name)
	if unknown == nil {
		tables, err = tomlfile.Parse(name, text)
	} else if tables, err = tomlfile.Read(name); errors.Is(err, fs.ErrNotExist) {
		err = unknown
	}
	if err == nil {
		err = anchorTraces(tables, name)
	}
	if err != nil {
		return nil, err
	}
	return FromTables(tables, o)
}
