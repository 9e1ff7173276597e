package results

import (
	"cmp"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"
)

// Promptness is the least time that something can take, over the time that it took.
// Both arguments are in milliseconds, and the least counts as 1 or more.
func Promptness(least, extra float64) float64 { return max(least, 1) / (max(least, 1) + max(extra, 0)) }

// Factor is one of the things whose product is the score.
type Factor int

// The factors. Each is from 0 to 1.
const (
	// Share is the part of the link that carried TCP's payload, as a mean over its directions.
	Share Factor = iota
	// BulkPrompt is the promptness of the bulk flows' own packets.
	BulkPrompt
	// Prompt is that of probes and transfers, as their mean.
	Prompt
	// Kept is the part that was not lost, as a product over the classes. A lost probe has no promptness.
	Kept
	factors
)

// Term is a part of a factor, which a cell has if it has the traffic for it.
type Term struct {
	Factor Factor
	Name   string
	value  float64
}

// terms also reads the files of earlier releases, which have fewer measures.
func (c *Cell) terms() (terms []Term) {
	m := c.Measures
	add := func(f Factor, name, measure string, value float64) bool {
		_, ok := m[measure]
		if ok {
			terms = append(terms, Term{f, name, value})
		}
		return ok
	}
	if !add(Share, "the link", "tcp_goodput_mbit", m["tcp_goodput_mbit"]/c.CapacityMbit) && len(c.FlowMbit) > 0 {
		terms = append(terms, Term{Share, "the link", floats.Sum(c.FlowMbit) / c.CapacityMbit})
	}
	add(Share, "the way back", "reverse_goodput_mbit", m["reverse_goodput_mbit"]/c.ReverseMbit)

	if !add(Prompt, "probes", "probe_promptness", m["probe_promptness"]) {
		add(Prompt, "probes", "probe_loss", (1-m["probe_loss"])*Promptness(c.RTTMillis, m["probe_p50_ms"]))
	}
	add(Prompt, "transfers", "fct_promptness", m["fct_promptness"])
	if !add(BulkPrompt, "bulk flows", "tcp_delay_ms", Promptness(c.RTTMillis, m["tcp_delay_ms"])) {
		add(BulkPrompt, "all packets", "delay_mean_ms", Promptness(c.RTTMillis, m["delay_mean_ms"]))
	}

	if !add(Kept, "TCP", "tcp_loss", 1-m["tcp_loss"]) {
		add(Kept, "all packets", "drop_fraction", 1-m["drop_fraction"])
	}
	add(Kept, "UDP", "udp_loss", 1-m["udp_loss"])
	return terms
}

func (c *Cell) factors() (values [factors][]float64) {
	for _, t := range c.terms() {
		values[t.Factor] = append(values[t.Factor], t.value)
	}
	return values
}

// score is what users got, from 0 to 1. A flood's own packets earn nothing.
func (c *Cell) score() float64 {
	values := c.factors()
	score := floats.Prod(values[Kept])
	for _, f := range []Factor{Share, BulkPrompt, Prompt} {
		if values[f] != nil {
			score *= stat.Mean(values[f], nil)
		}
	}
	return score
}

// measure returns one that was kept, or one that follows from those.
func (c *Cell) measure(name string) (value float64, ok bool) {
	switch name {
	case "score":
		return c.score(), true
	case "tcp_share":
		shares := c.factors()[Share]
		return stat.Mean(shares, nil), shares != nil
	}
	value, ok = c.Measures[name]
	return value, ok
}

// Terms lists what went into the run's scores, by factor.
func (r *Run) Terms() (terms []Term) {
	for i := range r.Cells {
		for _, t := range r.Cells[i].terms() {
			if t.value = 0; !slices.Contains(terms, t) {
				terms = append(terms, t)
			}
		}
	}
	slices.SortStableFunc(terms, func(a, b Term) int { return cmp.Compare(a.Factor, b.Factor) })
	return terms
}
