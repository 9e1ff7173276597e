package bottleneck

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/trace"
	"github.com/weir-router/weir/spec"
)

func traceOf(t *testing.T, lines string) *spec.Trace {
	parsed, err := trace.Parse("trace", []byte(lines))
	if err != nil {
		t.Fatal(err)
	}
	return (*spec.Trace)(parsed)
}

func TestPacketsLeaveAtATracesOpportunities(t *testing.T) {
	s := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail}, Trace: traceOf(t, "2\n2\n5\n900\n1000")}
	for name, c := range map[string]struct {
		at     time.Duration
		length int
		want   []time.Duration // in ms
	}{
		"one each, through an outage and round again": {0, 1514, []time.Duration{2, 2, 5, 900, 1000, 1002, 1002}},
		"unused ones are lost":                        {3003 * ms, 1514, []time.Duration{3005, 3900}},
		"small packets share one":                     {3 * ms, 1504/4 - 4 + 14, []time.Duration{5, 5, 5, 5, 900}},
		"a large packet takes several":                {3 * ms, 2*1504 - 4 + 14, []time.Duration{5, 1000, 1002}},
	} {
		r := newRig(t, s)
		var got []time.Duration
		r.sent = func(frame.Frame) { got = append(got, r.now/ms) }
		r.runTo(c.at)
		r.Enqueue(r.now, r.batch(len(c.want), udp(1, 1, 1, 0, 0), c.length))
		r.runTo(r.now + 3*ms)
		r.change(s) // which keeps the place in the trace
		r.runTo(time.Minute)
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: packets left at %d ms, want %d", name, got, c.want)
		}
	}
}

func TestATraceHoldsAGigabitUnderEveryKindOfQueue(t *testing.T) {
	gigabit := traceOf(t, strings.Repeat("1\n", 83)+strings.Repeat("2\n", 83)+strings.Repeat("3\n", 84))
	for _, name := range []aqm.Algorithm{aqm.Default, aqm.PIEQueue, aqm.FQCoDelQueue, aqm.CakeQueue} {
		s := spec.Bottleneck{Params: aqm.Params{Algorithm: name}, Trace: gigabit}
		if traced, steady := resolve(t, s), resolve(t, spec.Bottleneck{Params: aqm.Params{Algorithm: name, Rate: aqm.Gbit}}); traced.Rate != aqm.Gbit ||
			traced.Limit != steady.Limit || traced.MinTh != steady.MinTh || traced.Weight != steady.Weight {
			t.Errorf("the defaults are %+v, and at the mean rate %+v", traced.Params, steady.Params)
		}
		r := newRig(t, s)
		r.offer(300*ms, []source{{headers: udp(1, 1, 1, 0, 0), length: 1514, every: 11 * time.Microsecond}})
		near(t, string(name)+"'s rate", float64(r.state().Sent)*1500*8/0.3, 1e9, 0.001)
	}
}
