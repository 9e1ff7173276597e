// Package results is what experiments measure, and the files that keep it.
package results

import (
	"github.com/weir-router/weir/status"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

// Version is the format of results.json. Fields may be added within a version.
// Any other change needs a new one, and Read must still open this one.
const Version = 1

// Run is the contents of results.json.
type Run struct {
	Version int `json:"version"`
	// Plan is a digest of every cell's settings; only the same plan resumes.
	Plan        string       `json:"plan"`
	Complete    bool         `json:"complete"`
	Started     string       `json:"started"`
	Build       string       `json:"build"`
	Kernel      string       `json:"kernel"`
	CPU         string       `json:"cpu"`
	CPUs        int          `json:"cpus"`
	Seed        uint64       `json:"seed"`
	Experiments []Experiment `json:"experiments"`
	// Simulated results come from virtual time, and name no time and no machine.
	Simulated bool `json:"simulated,omitempty"`
	// Algorithms are the plan's, in its order, which gives each its colour.
	Algorithms []string `json:"algorithms,omitempty"`
	Cells      []Cell   `json:"cells"`
}

// Experiment is what a scenario says besides its settings.
type Experiment struct {
	Name      string               `json:"name"`
	Title     string               `json:"title,omitempty"`
	Published []scenario.Published `json:"published,omitempty"`
	Claims    []scenario.Claim     `json:"claims,omitempty"`
}

// Cell is one measured run. Measures leave out the warm-up.
type Cell struct {
	scenario.Key
	Seed          uint64   `json:"seed"`
	Seconds       float64  `json:"seconds"`
	WarmupSeconds float64  `json:"warmup_seconds"`
	RTTMillis     float64  `json:"rtt_ms"`
	CapacityMbit  float64  `json:"capacity_mbit"`
	ReverseMbit   float64  `json:"reverse_capacity_mbit,omitempty"`
	IO            string   `json:"io"`
	Settings      []Stage  `json:"settings"`
	Traffic       []string `json:"traffic"`
	// Attempts counts this run and those that were thrown away for being starved of CPU.
	Attempts  int     `json:"attempts"`
	LateShare float64 `json:"late_share"`

	Measures Measures     `json:"measures"`
	Drops    status.Drops `json:"drops"`
	FlowMbit []float64    `json:"flow_mbit"`
	Series   Series       `json:"series"`
}

// StarvedShare is the most of its time for which a cell's router or traffic may be late.
const StarvedShare = 0.03

// Starved reports whether the machine was too busy for the cell's figures to be trusted.
func (c *Cell) Starved() bool { return c.LateShare > StarvedShare }

// Stage is the router's configuration file from a time on.
type Stage struct {
	Seconds float64 `json:"at_seconds"`
	TOML    string  `json:"toml"`
}

// Measures are figures by the names in columns and laterColumns. One that the traffic did not
// allow is absent.
type Measures map[string]float64

// columns names the measures, in the order of results.csv.
var columns = []string{
	"mean_queue", "mean_avg", "link_mbit", "goodput_mbit", "delay_mean_ms", "delay_p99_ms", "drop_fraction", "jain",
	"delay_p50_ms", "delay_p90_ms", "utilisation", "early", "forced", "overflow", "marked",
	"probe_p50_ms", "probe_p99_ms", "probe_loss", "fct_p50_ms", "fct_p99_ms", "fct_unfinished",
}

// laterColumns follow all of an earlier release's, which so keep their places.
var laterColumns = [][]string{
	{"score", "tcp_goodput_mbit", "reverse_goodput_mbit", "goodput_ratio", "probe_promptness", "fct_promptness"},
	{"tcp_share", "tcp_delay_ms", "tcp_loss", "udp_loss"},
}

// Series is the bottleneck over time, warm-up included.
type Series struct {
	Seconds  []float64 `json:"seconds"`
	Queue    []float64 `json:"queue"`
	Average  []float64 `json:"avg"`
	LinkMbit []float64 `json:"link_mbit"`
	// Flows has the bulk flows, in the order of the traffic, if the scenario asked for them.
	Flows []FlowSeries `json:"flows,omitempty"`
}

// FlowSeries is a sender's congestion window, in segments, and its smoothed round trip.
// Both are 0 while it has no connection.
type FlowSeries struct {
	Window    []float64 `json:"cwnd"`
	RTTMillis []float64 `json:"rtt_ms"`
}
