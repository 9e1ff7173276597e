package top

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/charmbracelet/x/ansi"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/status"
)

// watch shows a model one packet a second, each with the next delay in
// milliseconds. For a delay below 0 no packet leaves.
func watch(s status.Router, delays ...float64) *model {
	m, p := newModel(Router{}), status.Port{Name: "wan0", IO: "packet", Up: true, AQM: "red-le", Rate: aqm.Mbit, Limit: 100}
	if s.Ports != nil {
		p = s.Ports[0]
	}
	for _, delay := range append([]float64{-1}, delays...) {
		if delay >= 0 {
			p.QueueDelay.Packets++
			p.QueueDelay.SumSeconds += delay / 1000
		}
		s.UptimeSeconds++
		s.Ports = []status.Port{p}
		m.record(s)
	}
	return m
}

func wantScreen(t *testing.T, m *model, parts ...string) {
	t.Helper()
	screen := m.screen()
	for _, part := range parts {
		if !strings.Contains(screen, part) {
			t.Errorf("missing %q in:\n%s", part, screen)
		}
	}
	if strings.Count(screen, "\n") >= m.height || strings.Contains(screen, "\x1b") {
		t.Errorf("the screen is too tall, or has an escape:\n%q", screen)
	}
	for line := range strings.SplitSeq(screen, "\n") {
		if ansi.StringWidth(line) > m.width {
			t.Errorf("this line is too wide: %s", line)
		}
	}
}

func TestDelayIsDrawnOverTime(t *testing.T) {
	wantScreen(t, watch(status.Router{}, 0, 10, 40, -1, 70, 20), "delay to 70.0 ms    ▁▂▅ █▃\n", " 20.0 ")
	wantScreen(t, watch(status.Router{}), "wan0: packet, 1mbit, red-le, limit 100")

	// A peak that has scrolled away no longer sets the scale.
	wantScreen(t, watch(status.Router{}, append([]float64{500}, make([]float64, 60)...)...), "delay to 1.0 ms")
}

func TestNoticesStayWholeAndPlain(t *testing.T) {
	m := watch(status.Router{Bypassed: []string{strings.Repeat("chain ", 20) + "\x1b[2Jlast"}}, 1)
	m.Update(reading{err: errors.New("gone")})
	wantScreen(t, m, "NOT ANSWERING", "?[2Jlast")
	m.height = 6
	wantScreen(t, m, "more lines need a taller window")
}

func TestThePathIsShownWithItsReasons(t *testing.T) {
	wantScreen(t, watch(status.Router{Path: status.FastPath}), "path: fast")
	wantScreen(t, watch(status.Router{
		Path: status.LinuxPath, PathReasons: []string{"a chain", "a rule"}, Warnings: []string{"a stall"},
		Ports: []status.Port{{Name: "wan0", FromKernel: 5, Unshaped: 2}},
	}), "path: linux, because of a chain, a rule", "WARNING: a stall", "wan0   -  ", "5 from Linux; 2 sent unshaped")
}

func TestTheBusiestFitTheWindow(t *testing.T) {
	p := status.Port{Name: "wan0"}
	long := netip.MustParseAddr("2001:db8:1111:2222:3333:4444:5555:6666")
	p.Busiest = append(p.Busiest, status.Talker{Source: long, Destination: long, Protocol: 6, BitsPerSecond: 9e6, Flows: 1})
	for host := range byte(7) {
		p.Busiest = append(p.Busiest, status.Talker{Source: netip.AddrFrom4([4]byte{198, 18, 1, host}), BitsPerSecond: 2.5e6, Flows: 16, QueuePackets: 3})
	}
	m := watch(status.Router{Ports: []status.Port{p}}, 1)
	wantScreen(t, m, "9.00      1      0  tcp 2001:db8:1111", "2.50     16      3  from 198.18.1.6")
	m.height = 12
	wantScreen(t, m, "from 198.18.1.1")
	if strings.Contains(m.screen(), "taller window") {
		t.Errorf("the screen was cut, where a shorter list would do:\n%s", m.screen())
	}
}
