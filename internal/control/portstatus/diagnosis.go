package portstatus

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/weir-router/weir/status"
)

// What counts as a cause. docs/subscribers.md states these.
const (
	// full leaves room for framing, which is charged and not counted, and for TCP's dips.
	full = 0.85
	// fullInBursts is enough of a plan whose packets wait for longQueue, if nothing above it is fuller.
	fullInBursts = 0.5
	longQueue    = 5 * time.Millisecond
	// wholePlan is where a circuit gets its plan, however full the nodes above it are.
	wholePlan = 0.95

	slowRoundTrip = 50 * time.Millisecond
	heavyLoss     = 0.02
)

// use returns the part of its maximum that a share takes.
func use(s status.Share) float64 {
	if s.Max == 0 {
		return 0
	}
	return s.BitsPerSecond / float64(s.Max)
}

// load is the fuller direction of a class.
type load struct {
	status.Share
	direction string
}

func loadOf(c status.Class) load {
	if use(c.Up) > use(c.Down) {
		return load{c.Up, "upload"}
	}
	return load{c.Down, "download"}
}

func (l load) String() string {
	megabits := func(bits float64) float64 { return math.Round(bits/1e4) / 100 }
	return fmt.Sprintf("%s is at %g of %g Mbit/s", l.direction, megabits(l.BitsPerSecond), megabits(float64(l.Max)))
}

// diagnose names what limits a circuit or a node. above is the nodes that its packets pass, the nearest first.
func diagnose(own status.Class, above []status.Node, ports status.Class, isCircuit bool) status.Diagnosis {
	d, most := status.Diagnosis{Cause: status.NoCause}, 0.0
	consider := func(c status.Class, cause status.Cause, node, what string) {
		l := loadOf(c)
		switch used := use(l.Share); {
		case used < most:
			return
		case used >= full:
			d = status.Diagnosis{Cause: cause, Node: node, Text: fmt.Sprintf("%s is full: its %v", what, l)}
		case cause == status.PlanFull && used >= fullInBursts && l.DelaySeconds >= longQueue.Seconds():
			d = status.Diagnosis{Cause: cause, Text: fmt.Sprintf("%s is full in bursts: on average its %v", what, l)}
		}
		most = use(l.Share)
	}
	// Of those that are full the fullest counts, and of equals the nearest.
	consider(ports, status.PortFull, "", "The router's own port")
	for i := len(above) - 1; i >= 0; i-- {
		consider(above[i].Class, status.NodeFull, above[i].Name, "The node "+above[i].Name)
	}
	if isCircuit {
		most = min(most, wholePlan)
		consider(own, status.PlanFull, "", "The plan")
	}

	beyond := beyondTheShaper(own)
	switch {
	case d.Cause != status.NoCause && beyond != "":
		d.Text += ", and there is " + beyond
	case beyond != "":
		d.Cause, d.Text = status.SubscriberSide, "There is "+beyond
	case d.Cause != status.NoCause:
	case own.Down.BitsPerSecond+own.Up.BitsPerSecond == 0:
		d.Text = "Nothing is full here, and no traffic is passing"
	case own.Down.RTTSeconds == 0:
		d.Text = "Nothing is wrong here: no plan or node is full, though there is no TCP to measure the subscriber's side by"
	default:
		d.Text = fmt.Sprintf("Nothing is wrong here: no plan or node is full, and a round trip on the subscriber's side takes %.1f ms", 1000*own.Down.RTTSeconds)
	}
	d.Text += "."
	return d
}

// beyondTheShaper describes the trouble between the router and the subscriber, if there is any.
func beyondTheShaper(c status.Class) string {
	var kinds, figures []string
	if c.Down.RTTSeconds >= slowRoundTrip.Seconds() {
		kinds, figures = append(kinds, "delay"), append(figures, fmt.Sprintf("a round trip takes %.0f ms", 1000*c.Down.RTTSeconds))
	}
	if loss := max(c.Down.SubscriberLoss, c.Up.SubscriberLoss); loss >= heavyLoss {
		kinds, figures = append(kinds, "loss"), append(figures, fmt.Sprintf("%.1f%% of TCP's packets are lost", 100*loss))
	}
	if kinds == nil {
		return ""
	}
	return strings.Join(kinds, " and ") + " beyond the shaper, on the subscriber's side, where " + strings.Join(figures, " and ")
}

// NoteObserving adds to each diagnosis of a full plan or node that those are not enforced.
func NoteObserving(s *status.Subscribers) {
	note := func(d *status.Diagnosis) {
		if d != nil && (d.Cause == status.PlanFull || d.Cause == status.NodeFull) {
			d.Text += " Since observe is on, the router does not enforce that rate."
		}
	}
	for i := range s.Nodes {
		note(s.Nodes[i].Diagnosis)
	}
	if len(s.Circuits) == 1 && s.Circuits[0].Details != nil {
		note(&s.Circuits[0].Details.Diagnosis)
	}
}
