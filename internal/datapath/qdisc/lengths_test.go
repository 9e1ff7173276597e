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
	d, r := curve.Decider(), curve.State()
	d.DecideBytes(r, decision.Batch{Packets: 1}, 0, 0, decision.Lengths{7}) // the first packet ever is decided exactly
	if accepted, queued := d.Accept(r, 0, 1, 7, decision.LengthsOf(frames)); accepted != 2 || queued != 7+60+1<<20 {
		t.Errorf("%d packets were accepted, and %d bytes are queued", accepted, queued)
	}
}
