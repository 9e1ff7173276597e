package top

import (
	"fmt"
	"net/netip"
	"testing"

	tea "charm.land/bubbletea/v2"

	"github.com/weir-router/weir/status"
)

func TestSubscribersFitAndFollowTheKeys(t *testing.T) {
	s := &status.Subscribers{Total: 500, Busiest: make([]status.Talker, 8)}
	s.Busiest[0].Destination = netip.MustParseAddr("198.18.0.9")
	for i := range 40 {
		s.Nodes = append(s.Nodes, status.Node{Name: fmt.Sprint("tower", i)})
		s.Circuits = append(s.Circuits, status.Circuit{ID: fmt.Sprint("c", i), Name: "\x1b[31mred"})
	}
	m := watch(status.Router{}, 1)
	m.subscribers.now = s
	press := func(keys ...rune) {
		for _, code := range keys {
			key := tea.KeyPressMsg{Code: code}
			if code >= ' ' && code <= '~' {
				key.Text = string(code)
			}
			if _, quit := m.Update(key); quit != nil {
				t.Fatalf("%v quits", key)
			}
		}
	}
	wantScreen(t, m, "tower0 ", "c0 ", "?[31mred", "500 circuits, by traffic", "to 198.18.0.9")
	press(tea.KeyPgDown, tea.KeyPgDown, tea.KeyPgDown, tea.KeyPgDown, tea.KeyPgDown)
	wantScreen(t, m, "tower39", "to 40 of 40")
	press('o', '/', 'q', 'o', 'x', tea.KeyBackspace, tea.KeyEnter)
	if q := m.subscribers.query(m.height); q != (status.CircuitQuery{Search: "qo", Order: status.ByDelay, Limit: 24}) {
		t.Errorf("%+v", q)
	}
	press(tea.KeyEscape)
	wantScreen(t, m, "/ searches")
	for m.height = 2; m.height < 24; m.height++ {
		wantScreen(t, m)
	}
	press(tea.KeyTab)
	wantScreen(t, m, "delay to", "tab: circuits")
}
