package engine_test

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/memory"
	"github.com/weir-router/weir/spec"
)

// Three workers each receive a flow for one port, which has two or three transmit
// queues, and whose bottleneck changes on the way.
func TestFlowsKeepTheirOrderOverSeveralTransmitQueues(t *testing.T) {
	shaped := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Rate: 100 * aqm.Mbit, Limit: 2000}, Delay: time.Millisecond}
	for _, queues := range []int{2, 3} {
		for name, stages := range map[string][]spec.Bottleneck{"plain first": {{}, shaped, {}}, "shaped first": {shaped, {}, shaped}} {
			t.Run(fmt.Sprint(queues, "/", name), func(t *testing.T) { spreadFlows(t, queues, stages) })
		}
	}
}

func spreadFlows(t *testing.T, queues int, stages []spec.Bottleneck) {
	const flows, each, window = 3, 3000, 500
	describe := func(b spec.Bottleneck) spec.Router {
		s, err := spec.Router{Mode: spec.Bridge, CPUs: slices.Repeat([]int{spec.AnyCPU}, flows), Poll: spec.Sleep, Ports: []spec.Port{{Name: "a"}, {Name: "b", Bottleneck: b}}}.Resolve()
		must(t, err)
		return s
	}
	const spare = 40000
	pool, err := frame.NewPool(engine.Frames(describe(stages[0]))+spare, 2048)
	must(t, err)
	defer pool.Close()
	e, err := engine.New(describe(stages[0]), pool, func() forward.Forwarder { return forward.Bridge{} })
	must(t, err)
	var wires [flows]*memory.Wire
	var in, out port.Device
	for i := range wires {
		wires[i], err = memory.New()
		must(t, err)
		defer wires[i].Close()
		d := wires[i].Device(&pool.Memory)
		in.Receivers, out.Transmitters = append(in.Receivers, d.Receivers...), append(out.Transmitters, d.Transmitters...)
	}
	out.Transmitters = out.Transmitters[:queues]
	must(t, e.Connect(0, in))
	must(t, e.Connect(1, out))
	must(t, e.Start())

	var sent, got [flows]uint32
	var byQueue [flows]int
	total, stage, last := uint32(each*len(stages)), 0, e.State()
	for deadline := time.Now().Add(time.Minute); slices.Min(got[:]) < total; runtime.Gosched() {
		if time.Now().After(deadline) {
			t.Fatalf("sent %v, got %v", sent, got)
		}
		for i, wire := range wires {
			for sent[i] < total && sent[i]-got[i] < window && wire.Send(append(binary.BigEndian.AppendUint32(nil, sent[i]), byte(i))) {
				sent[i]++
			}
		}
		if int(slices.Max(sent[:])-1)/each > stage {
			stage++
			must(t, e.Change(describe(stages[stage]), spare))
		}
		for queue, wire := range wires {
			for p, ok := wire.Collect(nil); ok; p, ok = wire.Collect(nil) {
				if binary.BigEndian.Uint32(p) != got[p[4]] {
					t.Fatalf("flow %d: packet %d came where %d was due", p[4], binary.BigEndian.Uint32(p), got[p[4]])
				}
				got[p[4]]++
				byQueue[queue]++
			}
		}
		now := e.State()
		b := &now.Ports[1]
		if b.Sent < last.Ports[1].Sent || b.Device < 0 || now.Ports[0].Received.Packets != b.Sent+b.InHandoff+uint64(b.Queue+b.Device+b.Delayed) {
			t.Fatalf("%d received, and %d sent after %d, with %d, %d, %d and %d waiting", now.Ports[0].Received.Packets, b.Sent, last.Ports[1].Sent, b.InHandoff, b.Queue, b.Device, b.Delayed)
		}
		last = now
	}
	must(t, e.Stop(0))
	if free, repeated := pool.Audit(); free != pool.Slots() || repeated != 0 || slices.Min(byQueue[:queues]) < int(total) {
		t.Errorf("the queues sent %v; %d of %d frames are free, and %d twice", byQueue, free, pool.Slots(), repeated)
	}
}
