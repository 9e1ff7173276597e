// Package top shows a router live in a terminal.
package top

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	tea "charm.land/bubbletea/v2"

	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/status"
)

const (
	period  = 500 * time.Millisecond
	history = 400
)

type look struct {
	status.Router
	err error
}

type model struct {
	read        func() (status.Router, error)
	before, now status.Router
	err         error
	queues      map[string][]float64
	width       int
}

// Run shows what read gives until the user quits or ctx ends.
func Run(ctx context.Context, read func() (status.Router, error)) error {
	first, err := read()
	if err != nil {
		return err
	}
	m := &model{read: read, before: first, now: first, queues: map[string][]float64{}, width: 80}
	if _, err = tea.NewProgram(m, tea.WithContext(ctx), tea.WithoutSignalHandler()).Run(); ctx.Err() != nil {
		return nil //nolint:nilerr // a signal is a way to quit
	}
	return err
}

func (m *model) Init() tea.Cmd {
	return tea.Tick(period, func(time.Time) tea.Msg {
		s, err := m.read()
		return look{s, err}
	})
}

func (m *model) Update(message tea.Msg) (tea.Model, tea.Cmd) {
	switch message := message.(type) {
	case tea.KeyPressMsg:
		if slices.Contains([]string{"q", "ctrl+c", "esc"}, message.String()) {
			return m, tea.Quit
		}
	case tea.WindowSizeMsg:
		m.width = message.Width
	case look:
		if m.err = message.err; m.err == nil {
			m.record(message.Router)
		}
		return m, m.Init()
	}
	return m, nil
}

func (m *model) record(s status.Router) {
	if m.before, m.now = m.now, s; s.UptimeSeconds < m.before.UptimeSeconds || len(s.Ports) != len(m.before.Ports) || len(s.Workers) != len(m.before.Workers) {
		m.before = s // it has restarted
	}
	for _, p := range s.Ports {
		past := m.queues[p.Name]
		m.queues[p.Name] = append(past[max(len(past)-history, 0):], float64(p.QueuePackets))
	}
}

func (m *model) View() tea.View {
	seconds := max(m.now.UptimeSeconds-m.before.UptimeSeconds, 1e-9)
	var text strings.Builder
	fmt.Fprintf(&text, "Weir, %s mode, up %v, worker load", m.now.Mode, time.Duration(m.now.UptimeSeconds)*time.Second)
	for i, w := range m.now.Workers {
		fmt.Fprintf(&text, " %.0f%%", 100*(w.BusySeconds-m.before.Workers[i].BusySeconds)/seconds)
	}
	text.WriteString("   (q quits)\n")
	if m.err != nil {
		text.WriteString("NOT ANSWERING: these figures are old")
	} else if len(m.now.Bypassed) > 0 {
		text.WriteString("WARNING: forwarded packets skip " + strings.Join(m.now.Bypassed, ", "))
	}
	rows := [][]string{{"port", "rx Mbit/s", "tx Mbit/s", "tx pps", "queue", "avg", "ms", "drop/s", "mark/s"}}
	var charts string
	for i, p := range m.now.Ports {
		was := &m.before.Ports[i]
		per := func(now, then uint64, scale float64, decimals int) string {
			return fmt.Sprintf("%.*f", decimals, max(float64(now)-float64(then), 0)*scale/seconds)
		}
		rows = append(rows, []string{
			p.Name, per(p.RxBytes, was.RxBytes, 8e-6, 2), per(p.TxBytes, was.TxBytes, 8e-6, 2), per(p.TxPackets, was.TxPackets, 1, 0),
			fmt.Sprint(p.QueuePackets), fmt.Sprintf("%.1f", p.AvgQueue), fmt.Sprintf("%.1f", p.QueueDelay.Since(was.QueueDelay).Mean().Seconds()*1000),
			per(p.Drops.Total(), was.Drops.Total(), 1, 0), per(p.Marked, was.Marked, 1, 0),
		})
		state := map[bool]string{true: p.IO, false: "DOWN"}[p.Up]
		bars, peak := sparkline(m.queues[p.Name], m.width-1)
		charts += fmt.Sprintf("\n%s: %s, %s, %s; queue up to %.0f of %d\n%s\n", p.Name, state, p.Shaping(), p.AQM, peak, p.Limit, bars)
	}
	view := tea.NewView(text.String() + "\n" + table.Render(rows) + charts)
	view.AltScreen = true
	return view
}

// sparkline draws the latest values that fit, and returns the largest of them.
func sparkline(values []float64, width int) (bars string, peak float64) {
	values = values[max(len(values)-max(width, 1), 0):]
	for _, v := range values {
		peak = max(peak, v)
	}
	for _, v := range values {
		bars += string([]rune("▁▂▃▄▅▆▇█")[int(7*v/max(peak, 1))])
	}
	return bars, peak
}
