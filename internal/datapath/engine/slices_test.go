package engine

import (
	"net/netip"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/spec"
)

// sink is a transmitter that counts.
type sink struct {
	bulk, batches, largest int
	sparse                 []time.Duration // when each left
	now                    time.Duration
}

func (s *sink) Transmit(batch []frame.Frame, cache *frame.Cache) {
	s.batches, s.largest = s.batches+1, max(s.largest, len(batch))
	for _, f := range batch {
		if f.Len() < 1000 {
			s.sparse = append(s.sparse, s.now)
		} else {
			s.bulk++
		}
	}
	cache.Free(batch)
}
func (*sink) Room(*frame.Cache) (room, inFlight int) { return batchSize, 0 }
func (*sink) Pending() bool                          { return false }
func (*sink) Outcome() (unsent, refused uint64)      { return 0, 0 }

// besideBulk passes a sparse flow and a bulk one, of segments or of plain frames, in virtual time.
func besideBulk(t *testing.T, p aqm.Params, segments bool) *sink {
	check := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	p.Rate, p.Seed = aqm.Gbit, 1
	s, err := spec.Router{Ports: []spec.Port{{Name: "a"}, {Name: "b", Bottleneck: spec.Bottleneck{Params: p}}}}.Resolve()
	check(err)
	pool, err := frame.NewPool(Frames(s), 2048)
	check(err)
	defer pool.Close()
	e, err := New(s, pool, func() forward.Forwarder { return forward.Bridge{} })
	check(err)
	defer func() { check(e.close()) }()
	out, w := new(sink), e.workers[0]
	check(e.Connect(1, port.Device{Transmitters: []port.Transmitter{out}}))
	offer := func(count, payload int, segment bool) {
		data := craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), FromPort: uint16(payload), Payload: make([]byte, payload)}.Bytes()
		batch := make([]frame.Frame, count)
		for i := range w.cache.Take(batch) {
			if batch[i] = pool.Start(batch[i]).WithLen(len(data)); segment {
				batch[i] = pool.ForSegment(batch[i]).WithLen(len(data))
				pool.SetSegment(batch[i], frame.Segment{Network: 14, Transport: 34, Payload: 42})
			}
			copy(pool.Bytes(batch[i]), data)
		}
		w.dispatch(out.now, 0, batch)
	}
	for us := range 20_000 {
		if out.now = time.Duration(us) * time.Microsecond; us%500 == 0 {
			offer(44, 1458, segments) // a little over the rate
		}
		if us%730 == 729 {
			offer(1, 100, false)
		}
		w.pass(out.now)
	}
	return out
}

func TestSlicesKeepTheRateAndDelayNoSparseFlow(t *testing.T) {
	const frameTime = 12 * time.Microsecond
	const perSlice = int(sliceTime/frameTime) + 1
	for _, algorithm := range []aqm.Algorithm{"", aqm.CakeQueue, aqm.DropTail} {
		p := aqm.Params{Algorithm: algorithm}
		plain, sliced := besideBulk(t, p, false), besideBulk(t, p, true)
		if sliced.bulk > plain.bulk || sliced.bulk < plain.bulk-perSlice || sliced.largest > perSlice+1 || len(sliced.sparse) != len(plain.sparse) {
			t.Fatalf("%q: with frames %+v, and with segments %+v", algorithm, plain, sliced)
		}
		for i, left := range sliced.sparse {
			if left > plain.sparse[i] {
				t.Errorf("%q: a sparse packet left at %v, and beside frames at %v", algorithm, left, plain.sparse[i])
			}
		}
		if inSlices := sliced.batches < plain.batches/4; inSlices == (algorithm == aqm.DropTail) {
			t.Errorf("%q: segments left in %d batches, and frames in %d", algorithm, sliced.batches, plain.batches)
		}
	}
}
