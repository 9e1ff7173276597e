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
	subscribers *status.Subscribers // nil if there are none
	err         error
}

// Router is what is watched.
type Router struct {
	Status func() (status.Router, error)
	// Circuits fails if there are no subscribers.
	Circuits func(status.CircuitQuery) (status.Subscribers, error)
}

func (r Router) read(query status.CircuitQuery) (got reading) {
	got.Router, got.err = r.Status()
	if got.err != nil {
		return got
	}
	if s, err := r.Circuits(query); err == nil {
		got.subscribers = &s
	}
	return got
}

type model struct {
	router        Router
	subscribers   subscribers
	now           status.Router
	history       trend.History
	err           error
	width, height int
}

func newModel(router Router) *model {
	return &model{router: router, history: trend.History{Keep: keep}, width: 80, height: 24}
}

// Run shows a router until the user quits or ctx ends.
func Run(ctx context.Context, router Router) error {
	m := newModel(router)
	first := router.read(m.subscribers.query(m.height))
	if first.err != nil {
		return first.err
	}
	m.Update(first)
	_, err := tea.NewProgram(m, tea.WithContext(ctx), tea.WithoutSignalHandler()).Run()
	if ctx.Err() != nil {
		return nil //nolint:nilerr // a signal is a way to quit
	}
	return err
}

func (m *model) Init() tea.Cmd {
	return tea.Tick(trend.Period, func(time.Time) tea.Msg { return due{} })
}

// due says that it is time to ask again, with the search as it then stands.
type due struct{}

func (m *model) Update(message tea.Msg) (tea.Model, tea.Cmd) {
	switch message := message.(type) {
	case tea.KeyPressMsg:
		if !m.subscribers.press(message) && slices.Contains([]string{"q", "ctrl+c", "esc"}, message.String()) {
			return m, tea.Quit
		}
	case tea.PasteMsg:
		if m.subscribers.typing {
			m.subscribers.search += message.Content
		}
	case due:
		query := m.subscribers.query(m.height)
		return m, func() tea.Msg { return m.router.read(query) }
	case tea.WindowSizeMsg:
		m.width, m.height = message.Width, message.Height
	case reading:
		m.err = message.err
		if m.err == nil {
			m.record(message.Router)
			m.subscribers.now = message.subscribers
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
