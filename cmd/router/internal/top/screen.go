package top

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/charmbracelet/x/ansi"

	"github.com/weir-router/weir/cmd/router/internal/trend"
	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/status"
)

// screen is the whole display. It lists as many of the busiest flows or hosts as
// fit the terminal, and is cut if it is too tall even with one for each port.
func (m *model) screen() string {
	talkers := 0
	for i := range m.now.Ports {
		talkers = max(talkers, len(m.now.Ports[i].Busiest))
	}
	lines := m.lines(talkers)
	for len(lines) > m.height && talkers > 1 {
		talkers--
		lines = m.lines(talkers)
	}
	if len(lines) > m.height && m.height > 1 {
		lines = append(lines[:m.height-1], fmt.Sprintf("(%d more lines need a taller window)", len(lines)-m.height+1))
	}
	return strings.Join(lines, "\n")
}

func (m *model) lines(talkers int) []string {
	text := m.heading() + "\n" + m.rates()
	if m.subscribers.shown() {
		lines := strings.Split(text, "\n")
		return append(lines, m.subscribers.lines(m.width, m.height-len(lines))...)
	}
	for i := range m.now.Ports {
		busiest := m.now.Ports[i].Busiest
		text += "\n" + m.charts(i) + m.busiest(busiest[:min(talkers, len(busiest))])
	}
	return strings.Split(strings.TrimSuffix(text, "\n"), "\n")
}

// busiest puts the name last, since that of an IPv6 flow may have to be cut.
func (m *model) busiest(talkers []status.Talker) string {
	if len(talkers) == 0 {
		return ""
	}
	text := "    Mbit/s  flows  queue  busiest\n"
	for _, t := range talkers {
		line := fmt.Sprintf("%10.2f %6d %6d  %v", t.BitsPerSecond/1e6, t.Flows, t.QueuePackets, t)
		text += ansi.Truncate(line, m.width, "…") + "\n"
	}
	return text
}

// latest returns the last sample, or an empty one until there is one.
func (m *model) latest() trend.Sample {
	if len(m.history.Samples) == 0 {
		return trend.Sample{Ports: make([]trend.Port, len(m.now.Ports))}
	}
	return m.history.Samples[len(m.history.Samples)-1]
}

func (m *model) heading() string {
	text := fmt.Sprintf("Weir, %s mode, up %v, worker load", m.now.Mode, time.Duration(m.now.UptimeSeconds)*time.Second)
	for _, load := range m.latest().WorkerLoad {
		text += fmt.Sprintf(" %.0f%%", 100*load)
	}
	switch {
	case m.subscribers.shown():
		text += "   (tab: ports, q quits)\n"
	case m.subscribers.now != nil:
		text += "   (tab: circuits, q quits)\n"
	default:
		text += "   (q quits)\n"
	}
	for _, notice := range m.notices() {
		text += ansi.Wrap(table.Plain(notice), m.width, "") + "\n"
	}
	return text
}

func (m *model) notices() (notices []string) {
	if m.err != nil {
		notices = append(notices, "NOT ANSWERING: these figures are old")
	}
	switch m.now.Path {
	case status.FastPath:
		notices = append(notices, "path: fast")
	case status.LinuxPath:
		notices = append(notices, "path: linux, because of "+strings.Join(m.now.PathReasons, ", "))
	}
	// A file of subscribers can give a screenful. Its warnings come first, and matter least.
	const mostWarnings = 2
	skipped := max(len(m.now.Warnings)-mostWarnings, 0)
	for _, warning := range m.now.Warnings[skipped:] {
		notices = append(notices, "WARNING: "+warning)
	}
	if skipped > 0 {
		notices = append(notices, fmt.Sprintf("WARNING: and %d more, which `router status` lists", skipped))
	}
	if len(m.now.Bypassed) > 0 {
		notices = append(notices, "WARNING: forwarded packets skip "+strings.Join(m.now.Bypassed, ", "))
	}
	return notices
}

func (m *model) rates() string {
	rows := [][]string{{"port", "rx Mbit/s", "tx Mbit/s", "tx pps", "queue", "avg", "ms", "drop/s", "mark/s"}}
	for i, sample := range m.latest().Ports {
		p := &m.now.Ports[i]
		delay := "-"
		if sample.Delay != nil {
			delay = fmt.Sprintf("%.1f", sample.Delay.Mean)
		}
		received := fmt.Sprintf("%.2f", sample.RxMbit)
		if m.now.Path == status.LinuxPath || p.IO == status.Shared { // what arrives goes straight to Linux, uncounted
			received = "-"
		}
		rows = append(rows, []string{
			table.Plain(p.Label()), received, fmt.Sprintf("%.2f", sample.TxMbit), fmt.Sprintf("%.0f", sample.TxPPS),
			fmt.Sprint(p.QueuePackets), fmt.Sprintf("%.1f", p.AvgQueue), delay, fmt.Sprintf("%.0f", sample.DropPPS), fmt.Sprintf("%.0f", sample.MarkPPS),
		})
	}
	return table.Render(rows)
}

// charts draws a port's queue and its mean delay over time, each after its scale.
func (m *model) charts(port int) string {
	const labelWidth = 22
	samples := m.history.Samples
	samples = samples[max(len(samples)-max(m.width-labelWidth-1, 1), 0):]
	var queues, delays []float64
	for _, s := range samples {
		delay := math.NaN()
		if s.Ports[port].Delay != nil {
			delay = s.Ports[port].Delay.Mean
		}
		queues, delays = append(queues, s.Ports[port].Queue), append(delays, delay)
	}
	p := &m.now.Ports[port]
	state := map[bool]string{true: p.IO, false: "DOWN"}[p.Up]
	text := fmt.Sprintf("%s: %s, %s, %s, limit %d", table.Plain(p.Label()), state, p.Shaping(), p.AQM, p.Limit)
	if p.FromKernel > 0 {
		text += fmt.Sprintf("; %d from Linux", p.FromKernel)
	}
	if p.Unshaped > 0 {
		text += fmt.Sprintf("; %d sent unshaped", p.Unshaped)
	}
	text = ansi.Wrap(text, m.width, "") + "\n"
	bars, peak := sparkline(delays)
	text += fmt.Sprintf("%-*s%s\n", labelWidth, fmt.Sprintf("  delay to %.1f ms", peak), bars)
	bars, peak = sparkline(queues)
	return text + fmt.Sprintf("%-*s%s\n", labelWidth, fmt.Sprintf("  queue to %.0f", peak), bars)
}

// sparkline draws values, with a gap for NaN, and returns the value of a full bar.
// That is at least 1, so that an idle link's microseconds do not look like a queue.
func sparkline(values []float64) (bars string, peak float64) {
	peak = 1
	for _, v := range values {
		if v > peak {
			peak = v
		}
	}
	for _, v := range values {
		if math.IsNaN(v) {
			bars += " "
		} else {
			bars += string([]rune("▁▂▃▄▅▆▇█")[int(math.Round(7*max(v, 0)/peak))])
		}
	}
	return bars, peak
}
