package qdisc

import (
	"testing"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/frame"
)

// The decision reads lengths straight from the frames, and does not import their type.
func TestDecisionKnowsWhereAFrameKeepsItsLength(t *testing.T) {
	red, err := aqm.NewRED(aqm.Params{Rate: 100 * aqm.Gbit, Count: aqm.CountBytes})
	if err != nil {
		t.Fatal(err)
	}
	curve, frames := (*decision.Compiled)(red), []frame.Frame{frame.At(1<<40-1, 60), frame.At(1, 1<<20)}
	if bytes, ok := curve.Decider().AcceptBytes(curve.State(), 0, 0, 0, decision.LengthsOf(frames)); !ok || bytes != 60+1<<20 {
		t.Errorf("accepted is %v, with %d bytes", ok, bytes)
	}
}
