package passive

import (
	"fmt"
	"math"
	"slices"
	"sync"
	"testing"
	"time"
	"unsafe"

	"github.com/gopacket/gopacket/layers"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

func TestRoundTripsLeaveOutTheRoutersOwnQueues(t *testing.T) {
	for _, c := range []connection{
		{size: 1400}, {size: 1400, timestamps: true}, {size: 1400, timestamps: true, nat: true}, {size: 8900, timestamps: true, ipv6: true}, {size: 8900, nat: true},
	} {
		for _, c.direction = range []subscriber.Direction{down, up} {
			r := newRig(t)
			r.ownLoss, r.nearLoss = 0.005, 0.005
			for c.port = range uint16(3) { // to one server, so only their numbers tell them apart
				c.start(r)
			}
			r.run(time.Second)
			// Both paths grow longer. Without timestamps, the sender's side shows that only in a new handshake.
			r.near, r.far = 9*ms, 35*ms
			r.run(3 * time.Second)
			want := [2]time.Duration{18 * ms, 70 * ms}
			if !c.timestamps {
				want[1-c.direction] = [2]time.Duration{8 * ms, 40 * ms}[1-c.direction]
			}
			if near, far := r.roundTrips(0); (near-want[0]).Abs() > 2*ms || (far-want[1]).Abs() > 2*ms {
				t.Errorf("%+v: got %v and %v, want %v", c, near, far, want)
			}
		}
	}
}

func TestLossIsPlacedOnTheRightSide(t *testing.T) {
	for _, d := range []subscriber.Direction{down, up} {
		for _, losses := range [][3]float64{{0.04, 0, 0}, {0, 0.04, 0}, {0, 0, 0.04}, {0.02, 0.02, 0.02}, {}} {
			r := newRig(t)
			r.nearLoss, r.ownLoss, r.farLoss = losses[0], losses[1], losses[2]
			c := connection{size: 1000, direction: d, port: 5}.start(r)
			r.run(10 * time.Second)
			got := r.watchers[d].Read(r.now, 0)
			if math.Abs(float64(got.Retransmits)-float64(c.retransmits)) > 0.1*float64(c.retransmits) || got.Segments < 4000 {
				t.Errorf("direction %d, losses %v: %d retransmits of %d, and the sender made %d", d, losses, got.Retransmits, got.Segments, c.retransmits)
			}
			if share := float64(got.Lost) / float64(got.Recent); math.Abs(share-losses[0]) > losses[0]/3 {
				t.Errorf("direction %d, losses %v: %.4f lost on the subscriber's side", d, losses, share)
			}
		}
	}
}

// A server sends a short message each second. The subscriber delays its ACKs, and the server's echoes wait for its next message.
func TestWaitingEndsAreNotTakenForDelay(t *testing.T) {
	r := newRig(t)
	c := &connection{rig: r, timestamps: true}
	var message func()
	message = func() {
		c.sent += 100
		c.send(down, layers.TCP{ACK: true, PSH: true, Seq: c.sent - 100, Ack: 8}, 100, func() {
			r.after(40*ms, func() { c.send(up, layers.TCP{ACK: true, Seq: 8, Ack: c.sent}, 0, func() {}) })
		})
		r.after(time.Second, message)
	}
	c.open(message)
	r.run(8 * time.Second)
	if near, far := r.roundTrips(0); near != 8*ms || far != 40*ms {
		t.Errorf("got %v and %v", near, far)
	}
	r.events.all = nil
	r.run(time.Minute)
	if near, far := r.roundTrips(0); near != 0 || far != 40*ms {
		t.Errorf("a minute later, got %v and %v", near, far)
	}
}

// A slow plan lets a segment out every 20 ms, and the subscriber answers every second one.
func TestAnACKForTwoSegmentsIsNotTakenForDelay(t *testing.T) {
	for _, gap := range []time.Duration{10 * ms, 17 * ms, 25 * ms} {
		for phase := range 2 {
			r := newRig(t)
			c, count := &connection{rig: r}, phase
			var segment func()
			segment = func() {
				c.sent, count = c.sent+1400, count+1
				end, answered := c.sent, count%2 == 0
				c.send(down, layers.TCP{ACK: true, Seq: end - 1400, Ack: 8}, 1400, func() {
					if answered {
						c.send(up, layers.TCP{ACK: true, Seq: 8, Ack: end}, 0, func() {})
					}
				})
				r.after(gap, segment)
			}
			c.open(segment)
			for second := range 30 {
				r.run(time.Second)
				if near, _ := r.roundTrips(0); near != 8*ms {
					t.Fatalf("with %v between segments, got %v after %d s", gap, near, second+1)
				}
			}
		}
	}
}

// A server paces a segment out about every 12 ms, whenever the ACKs come.
func TestAPacedSendersEchoesAreNotTakenForDelay(t *testing.T) {
	r := newRig(t)
	c := &connection{rig: r, timestamps: true, size: 1400}
	var pace func()
	pace = func() {
		c.segment(c.sent)
		c.sent += uint32(c.size)
		r.after(9*ms+time.Duration(r.random.Int64N(int64(6*ms))), pace)
	}
	c.open(pace)
	r.run(20 * time.Second)
	if _, far := r.roundTrips(0); far < 40*ms || far > 42*ms || r.watchers[down].records.at(0).count < 16 {
		t.Errorf("got %v, from %d samples", far, r.watchers[down].records.at(0).count)
	}
}

func leave(w *Watcher, now time.Duration, frames []frame.Frame, slots []uint32) {
	for i, slot := range slots[:len(frames)] {
		if w.Watches(slot) {
			w.Left(now, frames[i:i+1], slot)
		}
	}
}

// flood offers both ports so many packets a second, of the slots from 100 on. It returns what their inspections cost.
func (r *rig) flood(perSecond, circuits int) (inspected *int) {
	c := connection{rig: r}
	frames, slots, next := slices.Repeat(r.frame(1, c.bytes(down, layers.TCP{ACK: true}, 0)), 250), make([]uint32, 250), 0
	inspected = new(int)
	var batch func()
	batch = func() {
		for i := range slots {
			slots[i], next = uint32(100+next), (next+1)%circuits
		}
		for _, w := range r.watchers {
			w.count(r.now, 0)
			*inspected += w.budget
			w.Arrived(r.now, frames, slots)
			leave(w, r.now, frames, slots)
			*inspected -= w.budget
		}
		r.after(time.Second*time.Duration(len(slots))/time.Duration(perSecond), batch)
	}
	batch()
	return inspected
}

func TestABusyPortWatchesCircuitsInTurn(t *testing.T) {
	r := newRig(t)
	inspected := r.flood(200_000, 10_000)
	r.run(time.Second)
	r.ownLoss = 0.01
	for slot := range uint32(4) {
		connection{slot: slot, size: 100, timestamps: true}.start(r)
	}
	*inspected = 0
	r.run(4 << turnShift)
	if most := 2 * allowance * (4 << turnShift >> tickShift); *inspected > most || r.watchers[down].shift != 2 {
		t.Errorf("a cost of %d, of at most %d, with a shift of %d", *inspected, most, r.watchers[down].shift)
	}
	for slot := range uint32(4) {
		counts := r.watchers[down].Read(r.now, slot)
		if near, far := r.roundTrips(slot); near != 8*ms || (far-41*ms).Abs() > ms || counts.Lost > 0 || counts.Segments > 3000 || counts.Retransmits == 0 {
			t.Errorf("slot %d: %v and %v, and %+v", slot, near, far, counts)
		}
	}

	// One that is asked about is watched out of turn.
	slot := (turnOf(r.now) + 2) % 4
	for _, w := range r.watchers {
		w.Focus(r.now, slot)
	}
	r.near = 10 * ms
	r.run(2 * time.Second)
	flows := r.watchers[down].AppendFlows(nil, r.now, slot)
	if near, _ := r.roundTrips(slot); near != 20*ms || len(flows) != 1 {
		t.Errorf("in focus: %v, and the flows %v", near, flows)
	}
}

func TestOneCircuitsFloodHasABudget(t *testing.T) {
	r := newRig(t)
	r.watchers[down].Focus(r.now, 100)
	inspected := r.flood(1_000_000, 1)
	r.run(3 << tickShift)
	if most := 2 * 4 * 2 * allowance; *inspected > most {
		t.Errorf("a cost of %d, of at most %d", *inspected, most)
	}
	// Its rate is that of the time for which it was seen.
	if flows := r.watchers[down].AppendFlows(nil, r.now, 100); len(flows) != 1 || math.Abs(flows[0].BitsPerSecond/(1e6*60*8)-1) > 0.02 {
		t.Errorf("the flows are %+v", flows)
	}
}

func TestAScanHidesNoBusyFlow(t *testing.T) {
	r := newRig(t)
	connection{slot: 1, size: 1000, port: 1}.start(r)
	connection{slot: 2, size: 500, port: 2}.start(r)
	r.run(time.Second)
	for port := range uint16(20_000) {
		c := &connection{rig: r, slot: 1, port: 100 + port}
		r.after(time.Duration(port)*100*time.Microsecond, func() { c.send(down, layers.TCP{SYN: true}, 0, func() {}) })
	}
	r.near = 10 * ms
	r.run(2 * time.Second)
	for slot, want := range map[uint32]float64{1: 500 * 1054 * 8, 2: 500 * 554 * 8} {
		flows := r.watchers[down].AppendFlows(nil, r.now, slot)
		busiest := slices.MaxFunc(flows, func(a, b Flow) int { return int(a.BitsPerSecond - b.BitsPerSecond) })
		if busiest.DestinationPort != uint16(slot) || busiest.Host.String() != "198.19.0.2" || math.Abs(busiest.BitsPerSecond/want-1) > 0.02 {
			t.Errorf("slot %d: the busiest of %d is %+v", slot, len(flows), busiest)
		}
	}
	if near, _ := r.roundTrips(2); near != 20*ms || r.watchers[down].Read(r.now, 1).Lost > 0 {
		t.Errorf("the neighbour's round trip is %v, or the scan counts as loss", near)
	}
}

// Each answer is stamped 5 ms after its own packet, so a probe that was torn between two would show.
func TestTheDirectionsMayBeOnTwoWorkers(t *testing.T) {
	r := newRig(t)
	c := connection{rig: r}
	sent := make(chan int, 1)
	at := func(i int) time.Duration { return time.Second + time.Duration(i)*probeTimeout }
	var workers sync.WaitGroup
	workers.Go(func() {
		defer close(sent)
		for i := range 5000 {
			r.watchers[down].Left(at(i), r.frame(0, c.bytes(down, layers.TCP{Seq: uint32(10 * i)}, 10)), 0)
			sent <- i
		}
	})
	timed := 0
	for i := range sent {
		r.watchers[up].Arrived(at(i)+5*ms, r.frame(1, c.bytes(up, layers.TCP{ACK: true, Ack: uint32(10*i + 10)}, 0)), []uint32{0})
		counts := r.watchers[up].Read(at(i), 0)
		if timed += int(counts.Timed); counts.Timed > 0 && counts.RoundTrip() != 5*ms {
			t.Errorf("a round trip of %v", counts.RoundTrip())
		}
	}
	if workers.Wait(); timed == 0 {
		t.Error("nothing was timed")
	}
}

func TestAnyBytesAreSafeAndNothingIsAllocated(t *testing.T) {
	r := newRig(t)
	for _, c := range []connection{{rig: r, timestamps: true}, {rig: r, timestamps: true, ipv6: true}} {
		whole, slots := c.bytes(down, layers.TCP{ACK: true}, 20), []uint32{0}
		frames := r.frame(0, whole)
		allocations := testing.AllocsPerRun(1, func() {
			for range 50_000 {
				bytes := r.memory.Bytes(frames[0].WithLen(len(whole)))
				copy(bytes, whole)
				for range 3 {
					bytes[r.random.IntN(len(bytes))] = byte(r.random.Uint32())
				}
				frames[0], r.now = frames[0].WithLen(len(whole)-r.random.IntN(2)*r.random.IntN(len(whole))), r.now+ms
				r.watchers[r.random.IntN(2)].Arrived(r.now, frames, slots)
				r.watchers[r.random.IntN(2)].Left(r.now, frames, 0)
			}
		})
		if allocations > 0 || unsafe.Sizeof(record{}) != 64 {
			t.Errorf("%v allocations, and records of %d bytes", allocations, unsafe.Sizeof(record{}))
		}
	}
}

// BenchmarkWatcher gives the time for a packet's arriving and leaving, with 100,000 circuits, by the port's load.
func BenchmarkWatcher(b *testing.B) {
	for _, perSecond := range []time.Duration{100_000, 1_000_000, 10_000_000} {
		b.Run(fmt.Sprint(int(perSecond), "pps"), func(b *testing.B) {
			r := newRig(b)
			var frames []frame.Frame
			for i := range 64 {
				c := connection{rig: r, timestamps: true, port: uint16(i)}
				frames = append(frames, r.frame(i, c.bytes(down, layers.TCP{ACK: true}, 100))...)
			}
			slots := make([]uint32, 1<<17)
			for i := range slots {
				slots[i] = r.random.Uint32N(100_000)
			}
			for i := 0; i < b.N; i += len(frames) {
				r.now += time.Second * time.Duration(len(frames)) / perSecond
				r.watchers[down].Arrived(r.now, frames, slots[i%len(slots):])
				leave(r.watchers[down], r.now, frames, slots[i%len(slots):])
			}
		})
	}
}
