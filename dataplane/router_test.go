package dataplane

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// bench is a bridge between two wires, and the numbered frames that cross it.
type bench struct {
	*Router
	t               *testing.T
	wires           [2]*Wire
	sent, collected [2]uint64
	last            [2]uint64
	frame, buffer   []byte
}

func describe(link spec.Bottleneck) spec.Router {
	return spec.Router{Mode: spec.Bridge, CPUs: []int{spec.AnyCPU, spec.AnyCPU}, Ports: []spec.Port{{Name: "a", Bottleneck: link}, {Name: "b", Bottleneck: link}}}
}

func newBench(t *testing.T, link spec.Bottleneck) *bench {
	return startBench(t, describe(link), zerolog.Nop())
}

func startBench(t *testing.T, s spec.Router, log zerolog.Logger) *bench {
	b := &bench{t: t, frame: make([]byte, 1500), buffer: make([]byte, 0, 1500)}
	var err error
	for i := range b.wires {
		b.wires[i], err = NewWire()
		must(t, err)
		t.Cleanup(func() { must(t, b.wires[i].Close()) })
	}
	b.Router, err = Start(s, Options{Log: log, Wires: map[string]*Wire{"a": b.wires[0], "b": b.wires[1]}})
	must(t, err)
	t.Cleanup(func() { must(t, b.Close()) }) // which checks that every frame is back
	return b
}

// exchange offers frames on both wires, and checks the order of what has come out.
func (b *bench) exchange(frames, length int) {
	for i, wire := range b.wires {
		for range frames {
			if binary.BigEndian.PutUint64(b.frame, b.sent[i]+1); wire.Send(b.frame[:length]) {
				b.sent[i]++
			}
		}
		for out, ok := wire.Collect(b.buffer); ok; out, ok = wire.Collect(b.buffer) {
			number := binary.BigEndian.Uint64(out)
			if number <= b.last[i] {
				b.t.Fatalf("frame %d came after %d", number, b.last[i])
			}
			b.last[i] = number
			b.collected[i]++
		}
	}
}

func TestStressLosesNoFrameAndAddsUp(t *testing.T) {
	algorithms := []aqm.Algorithm{"red-le", "esared", "ared", aqm.DropTail, aqm.CoDelQueue, aqm.PIEQueue, aqm.FQCoDelQueue}
	random := rand.New(rand.NewPCG(1, 1))
	link := func() spec.Bottleneck {
		return spec.Bottleneck{
			Params: aqm.Params{Algorithm: algorithms[random.IntN(len(algorithms))], Rate: aqm.Rate(1+random.IntN(200)) * aqm.Mbit, Limit: 20 + random.IntN(2000)},
			Delay:  time.Duration(random.IntN(3)) * time.Millisecond, DeviceQueue: 50 * random.IntN(2),
		}
	}
	b := newBench(t, link())
	for round := range 3000 {
		b.exchange(random.IntN(200), 60+random.IntN(1400))
		if s := b.Status(); s.Unaccounted() != 0 {
			t.Fatalf("off by %d:\n%s", s.Unaccounted(), s.Table())
		}
		if round%30 == 0 {
			must(t, b.Change(describe(link())))
		}
	}
	must(t, b.Close())
	b.exchange(0, 60)
	s := b.Status()
	for i, p := range s.Ports {
		if p.RxPackets != b.sent[i] || p.TxPackets != b.collected[i] || p.Waiting() != 0 || p.Drops.Early == 0 || p.Drops.Overflow == 0 || s.Unaccounted() != 0 {
			t.Fatalf("sent %v and collected %v:\n%s", b.sent, b.collected, s.Table())
		}
	}
}

func TestPacketPathAllocatesNothing(t *testing.T) {
	for _, name := range []aqm.Algorithm{"ref-red", aqm.FQCoDelQueue, aqm.PIEQueue} {
		b := newBench(t, spec.Bottleneck{Params: aqm.Params{Algorithm: name, Rate: 50 * aqm.Mbit, ECN: true, Limit: 500}, Delay: time.Millisecond})
		// The runtime allocates now and then, as when it starts a thread. The
		// packet path would do so in every one of the spells.
		least := ^uint64(0)
		for range 5 {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			for start, want := time.Now(), b.collected[0]+1000; b.collected[0] < want && time.Since(start) < time.Minute; {
				b.exchange(50, 200)
			}
			runtime.ReadMemStats(&after)
			least = min(least, after.Mallocs-before.Mallocs)
		}
		if s := b.Status(); least != 0 || s.Ports[0].TxPackets < 1000 || s.Ports[0].Drops.Total() == 0 {
			t.Errorf("%s: %d allocations\n%s", name, least, s.Table())
		}
		must(t, b.Close())
	}
}

func TestBadChangesAreRefusedWhole(t *testing.T) {
	link := spec.Bottleneck{Params: aqm.Params{Rate: aqm.Mbit}}
	b := newBench(t, link)
	for key, spoil := range map[string]func(*spec.Router){
		"poll":         func(s *spec.Router) { s.Poll = spec.Busy },
		"port":         func(s *spec.Router) { s.Ports[1].Name = "c" },
		"min_th":       func(s *spec.Router) { s.Ports[1].MinTh, s.Ports[1].MaxTh = 9, 3 },
		"spare_frames": func(s *spec.Router) { s.SpareFrames = 1 },
	} {
		s := describe(link)
		s.Ports[0].Rate = 2 * aqm.Mbit
		spoil(&s)
		if bad := (*spec.Error)(nil); !errors.As(b.Change(s), &bad) || bad.Key != key || b.Spec().Ports[0].Rate != aqm.Mbit {
			t.Errorf("%s: %v, and the first port is at %v", key, bad, b.Spec().Ports[0].Rate)
		}
	}
}
