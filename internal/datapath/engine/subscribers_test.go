package engine_test

import (
	"encoding/binary"
	"math"
	"net/netip"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/memory"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Each worker classifies the packets of one circuit, while reloads change the plans and the queues.
// On the faster port each circuit belongs to another worker than the one that receives it.
func TestEveryWorkersPacketsReachTheirCircuitThroughReloads(t *testing.T) {
	t.Run("one owner", func(t *testing.T) { reloadUnderTraffic(t, []int{2, 0, 1}, aqm.Gbit) })
	t.Run("shards", func(t *testing.T) { reloadUnderTraffic(t, []int{0, 1, 2}, 10*aqm.Gbit) })
	t.Run("shards come and go", func(t *testing.T) { reloadUnderTraffic(t, nil, 10*aqm.Gbit, aqm.Gbit, 5*aqm.Gbit) })
}

// reloadUnderTraffic gives the port each rate in turn. Unless leavesBy is nil, each circuit's
// packets must leave in order by the transmit queue that it names.
func reloadUnderTraffic(t *testing.T, leavesBy []int, rates ...aqm.Rate) {
	const workers, rounds, each = 3, 12, 200
	files := func(round int) *subscriber.Tree {
		all := new(subscriber.Tree)
		for i := range workers {
			plan := subscriber.Plan{Max: []aqm.Rate{20 * aqm.Mbit, aqm.Gbit}[(round+i)%2]}
			address := netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, 2, byte(i)}), 32)
			all.Circuits = append(all.Circuits, subscriber.Circuit{ID: strconv.Itoa(i), Parent: subscriber.Root, Addresses: []netip.Prefix{address}, Plan: [2]subscriber.Plan{plan, plan}})
		}
		return all
	}
	describe := func(round int) spec.Router {
		isolate := []aqm.Isolation{aqm.IsolateNone, aqm.IsolateFlows}[round/2%2]
		b := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Isolate: isolate, Rate: rates[round%len(rates)], Limit: 1000}}
		s, err := spec.Router{
			Mode: spec.Bridge, CPUs: []int{spec.AnyCPU, spec.AnyCPU, spec.AnyCPU}, Poll: spec.Sleep, Subscribers: "ShapedDevices.csv", SubscriberPort: "b",
			Ports: []spec.Port{{Name: "a", Bottleneck: b}, {Name: "b", Bottleneck: b}},
		}.Resolve()
		must(t, err)
		return s
	}
	pool, err := frame.NewPool(engine.Frames(describe(0)), 2048)
	must(t, err)
	defer pool.Close()
	e, err := engine.NewWith(describe(0), files(0), pool, func() forward.Forwarder { return forward.Bridge{} })
	must(t, err)
	var wires [workers]*memory.Wire
	var in, out port.Device
	for i := range wires {
		wires[i], err = memory.New()
		must(t, err)
		defer wires[i].Close()
		d := wires[i].Device(&pool.Memory)
		in.Receivers, out.Transmitters = append(in.Receivers, d.Receivers...), append(out.Transmitters, d.Transmitters...)
	}
	must(t, e.Connect(0, in))
	must(t, e.Connect(1, out))
	must(t, e.Start())

	for round := range rounds {
		for i := range workers * each {
			p := []byte{12: 0x08, 14: 0x45, 23: 17, 30: 198, 18, 2, byte(i % workers), 59: 0}
			binary.BigEndian.PutUint16(p[42:], uint16(i/workers))
			if !wires[(i+2)%workers].Send(p) {
				t.Fatal("a receive ring is not being served")
			}
		}
		must(t, e.ChangeWith(describe(round+1), files(round+1), math.MaxInt))
		var next [workers]uint16
		for got, deadline := 0, time.Now().Add(10*time.Second); got < workers*each; runtime.Gosched() {
			for by, wire := range wires {
				p, ok := wire.Collect(nil)
				if ok && leavesBy != nil && (binary.BigEndian.Uint16(p[42:]) != next[p[33]] || by != leavesBy[p[33]]) || time.Now().After(deadline) {
					t.Fatalf("round %d: got %v by queue %d after %v", round, p, by, next)
				}
				if ok {
					next[p[33]]++
					got++
				}
			}
		}
	}
	for i, c := range e.Circuits()[1].Circuits {
		if c.Packets != rounds*each {
			t.Errorf("circuit %d counts %d packets, want %d", i, c.Packets, rounds*each)
		}
	}
	if out := e.State().Ports[1]; out.Offered != workers*rounds*each || out.Sent != out.Offered || out.InHandoff != 0 {
		t.Errorf("the port was offered %d packets and sent %d, and %d are in a handoff", out.Offered, out.Sent, out.InHandoff)
	}
	must(t, e.Stop(0))
	if free, repeated := pool.Audit(); free != pool.Slots() || repeated != 0 {
		t.Errorf("%d of %d frames are free, and %d twice", free, pool.Slots(), repeated)
	}
}
