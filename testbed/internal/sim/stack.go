package sim

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/weir-router/weir/testbed/internal/scenario"
)

// stack is the settings of the hosts' TCP.
type stack struct {
	// linux adds what the simulators lack: quick ACKs, a delay of ACKs that adapts, the undoing
	// of reductions, and a window that grows by the segments acknowledged and not by the ACKs.
	linux         bool
	sack          bool
	initialWindow int
	// A flow has at most so many bytes and segments unacknowledged.
	maxBytes, maxSegments int
	ackDelay              time.Duration // 0 if every segment is acknowledged at once
	minRTO, synTimeout    time.Duration
}

// stacks has the simulators' defaults for NewReno without SACK.
var stacks = map[scenario.Stack]stack{
	scenario.Linux: {
		linux: true, sack: true, initialWindow: 10, maxBytes: math.MaxInt, maxSegments: 1 << 16,
		ackDelay: 40 * time.Millisecond, minRTO: 200 * time.Millisecond, synTimeout: time.Second,
	},
	scenario.NS3Stack: {
		initialWindow: 10, maxBytes: 128 << 10, maxSegments: math.MaxInt,
		ackDelay: 200 * time.Millisecond, minRTO: time.Second, synTimeout: 3 * time.Second,
	},
	scenario.NS2Stack: {initialWindow: 2, maxBytes: math.MaxInt, maxSegments: 20, minRTO: 200 * time.Millisecond, synTimeout: 3 * time.Second},
}

func stackOf(h scenario.Hosts) stack {
	s := stacks[cmp.Or(h.Stack, scenario.Linux)]
	s.sack, s.initialWindow = s.sack && !h.NoSACK, cmp.Or(h.InitialWindow, s.initialWindow)
	if h.QuickACK {
		s.ackDelay = 0
	}
	return s
}

// congestion is a congestion control.
type congestion interface {
	// threshold returns the window to fall to after a sign of congestion.
	threshold(s *sender) int
	timedOut(s *sender)
	// acked sets the window, and the pacing rate if there is one.
	acked(s *sender, a *ack)
}

var congestions = map[string]func() congestion{
	"reno":  func() congestion { return new(reno) },
	"cubic": func() congestion { return new(cubic) },
	"bbr":   func() congestion { return new(bbr) },
}

// UsableCongestion returns an error if there is no model of a congestion control.
func UsableCongestion(name string) error {
	if congestions[name] == nil {
		return fmt.Errorf("virtual time has no model of %.20q; use one of %s, or run on real TCP", name, strings.Join(slices.Sorted(maps.Keys(congestions)), ", "))
	}
	return nil
}
