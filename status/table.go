package status

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-router/weir/internal/text/table"
)

// millis writes a time in milliseconds.
func millis(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) }

// Shaping writes the port's rate.
func (p *Port) Shaping() string {
	if p.Rate == 0 {
		return "not shaped"
	}
	return p.Rate.String()
}

// Table lays the status out with a column for each port. Rare reasons for a
// drop appear once they have happened.
func (r *Router) Table() string { return r.TableSince(Router{}) }

// TableSince is Table, and also gives the queueing delay since an earlier status of the same router.
func (r *Router) TableSince(earlier Router) string {
	var rows [][]string
	row := func(name string, cell func(*Port) string) {
		cells := []string{name}
		for i := range r.Ports {
			cells = append(cells, cell(&r.Ports[i]))
		}
		rows = append(rows, cells)
	}
	count := func(name string, always bool, n func(*Port) uint64) {
		if always || slices.ContainsFunc(r.Ports, func(p Port) bool { return n(&p) > 0 }) {
			row(name, func(p *Port) string { return fmt.Sprint(n(p)) })
		}
	}
	row("port", (*Port).Label)
	row("io", func(p *Port) string {
		if !p.Up {
			return p.IO + " (down)"
		}
		return p.IO
	})
	row("rate", (*Port).Shaping)
	row("aqm", func(p *Port) string { return string(p.AQM) })
	count("received", true, func(p *Port) uint64 { return p.RxPackets - p.FromKernel })
	count("from the kernel", false, func(p *Port) uint64 { return p.FromKernel })
	count("missed", false, func(p *Port) uint64 { return p.Missed })
	count("receive ring, peak", false, func(p *Port) uint64 { return uint64(p.RxRingPeak) })
	count("to the kernel", false, func(p *Port) uint64 { return p.KernelPackets })
	count("sent", true, func(p *Port) uint64 { return p.TxPackets })
	count("sent unshaped", false, func(p *Port) uint64 { return p.Unshaped })
	count("sent bytes", true, func(p *Port) uint64 { return p.TxBytes })
	row("queue", func(p *Port) string { return fmt.Sprintf("%d of %d", p.QueuePackets, p.Limit) })
	row("average queue", func(p *Port) string { return fmt.Sprintf("%.1f", p.AvgQueue) })
	count("in the delay line", false, func(p *Port) uint64 { return p.DelayedPackets })
	row("queueing since the start, mean", func(p *Port) string { return millis(p.QueueDelay.Mean()) })
	row("queueing since the start, p99", func(p *Port) string { return millis(p.QueueDelay.Quantile(0.99)) })
	if len(earlier.Ports) == len(r.Ports) && earlier.UptimeSeconds < r.UptimeSeconds {
		recent := func(name string, figure func(Delays) time.Duration) {
			row(name, func(p *Port) string {
				i := slices.IndexFunc(earlier.Ports, func(was Port) bool { return was.Name == p.Name })
				if i < 0 || p.QueueDelay.Packets <= earlier.Ports[i].QueueDelay.Packets {
					return "-"
				}
				return millis(figure(p.QueueDelay.Since(earlier.Ports[i].QueueDelay)))
			})
		}
		recent("queueing now, mean", Delays.Mean)
		recent("queueing now, p99", func(d Delays) time.Duration { return d.Quantile(0.99) })
	}
	count("marked", true, func(p *Port) uint64 { return p.Marked })
	count("duplicated", false, func(p *Port) uint64 { return p.Duplicated })
	count("reordered", false, func(p *Port) uint64 { return p.Reordered })
	count("corrupted", false, func(p *Port) uint64 { return p.Corrupted })
	for reason := range (Drops{}).All() {
		count("dropped: "+reason, slices.Contains([]string{"early", "forced", "overflow"}, reason), func(p *Port) uint64 { return p.Drops.For(reason) })
	}
	text := table.Render(rows)
	switch r.Path {
	case FastPath:
		text += "\npath: fast\n"
	case LinuxPath:
		text += "\npath: linux, because of " + strings.Join(r.PathReasons, ", ") + "\n"
	}
	for i, w := range r.Workers {
		text += fmt.Sprintf("worker %d: longest gap %.2f ms\n", i, 1000*w.LongestGapSeconds)
	}
	if r.LogDropped > 0 {
		text += fmt.Sprintf("log: %d lines dropped\n", r.LogDropped)
	}
	for _, warning := range r.Warnings {
		text += "\nWARNING: " + warning + "\n"
	}
	if len(r.Bypassed) > 0 {
		text += "\nWARNING: forwarded packets skip " + strings.Join(r.Bypassed, ", ") + "\n"
	}
	return text
}
