package testbed

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

const (
	// Cells may keep the CPUs this busy together; the rest keeps them punctual.
	// At 0.8 no cell counts as starved, yet probes' p99 delay is a third too high.
	cpuShare = 0.6
	// firstCost is a cautious guess at a packet's cost in seconds of CPU, in the
	// router, the kernel and both ends. It is mostly the cost of waking threads,
	// which differs tenfold between machines.
	firstCost = 150e-6
)

// demand is what a cell asks of the machine.
type demand struct {
	pps    float64
	margin float64 // multiplies its cost; grows each time it is starved
	least  float64 // a share that it takes whatever its cost, for memory or by choice
}

func demandOf(c *scenario.Cell, least float64) demand {
	fastest := c.Reverse.Rate + slices.MaxFunc(c.Stages, func(a, b scenario.Stage) int { return cmp.Compare(a.Port.Rate, b.Port.Rate) }).Port.Rate
	var link, flood float64
	for _, t := range c.Traffic {
		if link = max(link, float64(fastest)/8/float64(t.Packet)); t.Kind == scenario.UDP {
			flood += float64(t.Rate) / 8 / float64(t.Packet)
		}
	}
	const sampling = 100 // costs about as much as this many packets
	return demand{pps: link + flood/2 + sampling, margin: 1, least: least}
}

// gauge learns what a packet costs here from how busy the CPUs are. Other work
// on the machine raises the estimate, and so fewer cells run.
type gauge struct {
	cost        float64
	cpus        []int
	busy, total float64 // ticks at the last update
}

func newGauge() gauge {
	g := gauge{cost: firstCost, cpus: host.AllowedCPUs()}
	g.update(nil)
	return g
}

// share returns the part of the machine that a cell needs, at most all of it.
func (g *gauge) share(d demand) float64 {
	return min(max(d.pps*d.margin*g.cost/(cpuShare*float64(len(g.cpus))), d.least), 1)
}

func (g *gauge) update(running []*job) {
	var busy, total, pps float64
	stat, _ := os.ReadFile("/proc/stat") // without it the guess stands
	for _, cpu := range g.cpus {
		_, rest, _ := strings.Cut(string(stat), fmt.Sprintf("\ncpu%d ", cpu))
		line, _, _ := strings.Cut(rest, "\n")
		const idle, waiting, guest = 3, 4, 8
		for i, field := range strings.Fields(line) {
			if ticks, _ := strconv.ParseFloat(field, 64); i < guest {
				if total += ticks; i != idle && i != waiting {
					busy += ticks
				}
			}
		}
	}
	for _, j := range running {
		pps += j.pps
	}
	if pps > 0 && total > g.total {
		g.cost += ((busy-g.busy)/(total-g.total)*float64(len(g.cpus))/pps - g.cost) / 8
	}
	g.busy, g.total = busy, total
}
