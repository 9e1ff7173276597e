package engine_test

import (
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port/memory"
	"github.com/weir-router/weir/spec"
)

// Three workers send between all ports while the download changes. Only what came by
// the line passes it, each packet reaches its own port in order, and the counts always add up.
func TestTheDownloadIsChosenByWhereAPacketCameIn(t *testing.T) {
	describe := func(round int) spec.Router {
		s, err := spec.Router{
			CPUs: []int{spec.AnyCPU, spec.AnyCPU, spec.AnyCPU}, Poll: spec.Sleep, Ports: []spec.Port{{Name: "a"}, {Name: "b"}, {Name: "c"}}, WAN: "b",
			Download: spec.Port{Bottleneck: spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Rate: aqm.Rate(100+round) * aqm.Mbit, Limit: 500}}},
		}.Resolve()
		must(t, err)
		return s
	}
	pool, err := frame.NewPool(engine.Frames(describe(0)), 2048)
	must(t, err)
	defer pool.Close()
	e, err := engine.New(describe(0), pool, func() forward.Forwarder { return byFirstByte{&pool.Memory} })
	must(t, err)
	var wires [3]*memory.Wire
	for i := range wires {
		wires[i], err = memory.New()
		must(t, err)
		defer wires[i].Close()
		must(t, e.Connect(i, wires[i].Device(&pool.Memory)))
	}
	must(t, e.Start())

	const rounds, each = 20, 50
	for round := range rounds {
		for i := range 9 * each {
			if from, to, number := i%3, i/3%3, i/9; !wires[from].Send([]byte{byte(to), byte(from), byte(number), 59: 0}) {
				t.Fatal("a receive ring is not being served")
			}
		}
		var unaccounted uint64
		for _, p := range e.State().Ports {
			unaccounted += p.Received.Packets - p.Sent - p.InHandoff - uint64(p.Queue+p.Device+p.Delayed) - p.Drops.Total()
		}
		if unaccounted != 0 {
			t.Errorf("round %d: %d packets are unaccounted for", round, int64(unaccounted))
		}
		must(t, e.Change(describe(round), pool.Slots()))
		for to, wire := range wires {
			var next [3]byte
			for got, deadline := 0, time.Now().Add(time.Minute); got < 3*each; {
				if p, ok := wire.Collect(nil); ok && (int(p[0]) != to || p[2] != next[p[1]]) || time.Now().After(deadline) {
					t.Fatalf("round %d: port %d got %v after %v", round, to, p, next)
				} else if ok {
					next[p[1]]++
					got++
				}
			}
		}
	}
	must(t, e.Stop(0))
	if download := e.State().Ports[3]; download.Offered != 3*each*rounds || download.Sent != download.Offered {
		t.Errorf("the download was offered %d packets and sent %d", download.Offered, download.Sent)
	}
	if free, repeated := pool.Audit(); free != pool.Slots() || repeated != 0 {
		t.Errorf("%d of %d frames are free, and %d twice", free, pool.Slots(), repeated)
	}
}
