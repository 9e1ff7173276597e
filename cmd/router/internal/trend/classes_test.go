package trend

import (
	"testing"
	"time"

	"github.com/weir-router/weir/status"
)

func TestClassesKeepFiveMinutesOfWhatWasActive(t *testing.T) {
	var h Classes
	s := &status.Subscribers{Circuits: []status.Circuit{{ID: "x"}, {ID: "idle"}}, Nodes: []status.Node{{Name: "x"}}}
	const end = 10 * time.Minute
	for now := time.Duration(0); now <= end; now += 2 * time.Second {
		if down := &s.Circuits[0].Down; now != end-2*time.Second {
			down.TxBytes, down.TCPSegments, down.Retransmits, down.RTTSeconds = down.TxBytes+1e6, down.TCPSegments+200, down.Retransmits+3, 0.5
		}
		h.Add(now, s)
	}
	got, want := h.Of(ClassName{Circuit: "x"}, end+time.Second), Figures{Mbit: 4, RTTMillis: 500, RetransmitPercent: 1.5}
	if len(got) != 151 || got[0] != (ClassSample{301, want, Figures{}}) || got[149].Down != (Figures{}) || got[150].Down != want {
		t.Errorf("%d samples: %+v", len(got), got)
	}
	if node := h.Of(ClassName{Node: "x"}, end); len(node) != 151 || node[0].Down.Mbit != 0 || cap(h.series[ClassName{Circuit: "idle"}].points) > 0 {
		t.Error("an idle class has traffic, or takes memory")
	}
	if h.Add(end+time.Second, new(status.Subscribers)); len(h.series) > 0 {
		t.Error("classes that are gone are kept")
	}
	if points := 100_000 * int(classSpan/ClassPeriod(100_000)); points > mostPoints {
		t.Errorf("100,000 circuits take %d points", points)
	}
}
