// Package top shows a router live in a terminal.
package top

import (
	"context"
	"slices"
	"time"

	tea "charm.land/bubbletea/v2"

	"github.com/weir-router/weir/cmd/router/internal/trend"
	"github.com/weir-router/weir/status"
)

// keep is enough history for a chart 400 columns wide.
const keep = 400 * trend.Period

// reading is the outcome of asking the router.
type reading struct {
	status.Router
	err error
}

type model struct {
	read          func() (status.Router, error)
	now           status.Router
	history       trend.History
	err           error
	width, height int
}

func newModel(read func() (status.Router, error)) *model {
	return &model{read: read, history: trend.History{Keep: keep}, width: 80, height: 24}
}

// Run shows what read gives until the user quits or ctx ends.
func Run(ctx context.Context, read func() (status.Router, error)) error {
	first, err := read()
	if err != nil {
		return err
	}
	m := newModel(read)
	m.record(first)
	_, err = tea.NewProgram(m, tea.WithContext(ctx), tea.WithoutSignalHandler()).Run()
	if ctx.Err() != nil {
		return nil //nolint:nilerr // a signal is a way to quit
	}
	return err
}

func (m *model) Init() tea.Cmd {
	return tea.Tick(trend.Period, func(time.Time) tea.Msg {
		s, err := m.read()
		return reading{s, err}
	})
}

func (m *model) Update(message tea.Msg) (tea.Model, tea.Cmd) {
	switch message := message.(type) {
	case tea.KeyPressMsg:
		if slices.Contains([]string{"q", "ctrl+c", "esc"}, message.String()) {
			return m, tea.Quit
		}
	case tea.WindowSizeMsg:
		m.width, m.height = message.Width, message.Height
	case reading:
		m.err = message.err
		if m.err == nil {
			m.record(message.Router)
		}
		return m, m.Init()
	}
	return m, nil
}

func (m *model) record(s status.Router) {
	m.now = s
	m.history.Add(s)
}

func (m *model) View() tea.View {
	view := tea.NewView(m.screen())
	view.AltScreen = true
	return view
}
