package qdisc

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// harness is an Env with frames to offer.
type harness struct {
	Env
	spare    []frame.Frame
	unshaped shaper.Bucket
}

func newHarness(t testing.TB) *harness {
	const slots, size = 1 << 14, 128
	memory, err := frame.Map(slots, size)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { memory.Close() })
	h := &harness{unshaped: shaper.New(shaper.Settings{}, &memory)}
	h.Env = Env{Memory: &memory, Recycler: h}
	for i := range uint64(slots) {
		h.spare = append(h.spare, frame.At(i*size, 0))
	}
	return h
}

func (h *harness) Free(frames []frame.Frame) { h.spare = append(h.spare, frames...) }

func (h *harness) take(length int) frame.Frame {
	f := h.spare[len(h.spare)-1].WithLen(length)
	h.spare = h.spare[:len(h.spare)-1]
	return f
}

// parsed returns a batch of one frame that starts with headers.
func (h *harness) parsed(headers []byte, length int) []frame.Frame {
	batch := []frame.Frame{h.take(length)}
	copy(h.Memory.Head(batch[0])[:], headers)
	packet.Parse(h.Memory, batch, packet.Hosts, 1)
	return batch
}

func (h *harness) udp(port uint16, tos uint8, length int) []frame.Frame {
	return h.parsed([]byte{12: 0x08, 14: 0x45, 15: tos, 23: packet.UDP, 34: byte(port >> 8), byte(port), 0, 0}, length)
}

func (h *harness) portOf(f frame.Frame) int {
	return int(binary.BigEndian.Uint16(h.Memory.Head(f)[34:]))
}

// next returns the next frame to leave, or false.
func (h *harness) next(q Qdisc, now time.Duration) (frame.Frame, bool) {
	var out [1]frame.Frame
	n, _, _ := q.Dequeue(now, out[:], &h.unshaped)
	h.Free(out[:n])
	return out[0], n > 0
}

func configOf(t testing.TB, p aqm.Params) Config {
	p.Rate = 100 * aqm.Mbit
	p, err := p.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	return Config{Params: p}
}

// plainDRR is RFC 8290's scheduler as its text has it, on packet lengths.
type plainDRR struct {
	quantum            int
	queues             [8][]int
	deficits           [8]int
	newFlows, oldFlows []int
}

func (d *plainDRR) enqueue(flow, length int) {
	d.queues[flow] = append(d.queues[flow], length)
	if !slices.Contains(d.newFlows, flow) && !slices.Contains(d.oldFlows, flow) {
		d.newFlows, d.deficits[flow] = append(d.newFlows, flow), d.quantum
	}
}

func (d *plainDRR) dequeue() (flow int, ok bool) {
	for len(d.newFlows)+len(d.oldFlows) > 0 {
		list := &d.newFlows
		if len(*list) == 0 {
			list = &d.oldFlows
		}
		flow = (*list)[0]
		if d.deficits[flow] > 0 && len(d.queues[flow]) > 0 {
			d.deficits[flow] -= d.queues[flow][0]
			d.queues[flow] = d.queues[flow][1:]
			return flow, true
		}
		*list = (*list)[1:]
		if d.deficits[flow] <= 0 {
			d.deficits[flow] += d.quantum
			d.oldFlows = append(d.oldFlows, flow)
		} else if list == &d.newFlows && len(d.oldFlows) > 0 {
			d.oldFlows = append(d.oldFlows, flow)
		}
	}
	return 0, false
}

// With a quantum of a whole packet the order is the RFC's. With a smaller one,
// flows that are due in one round may go in another order, and get the same bytes.
func TestSchedulerAgreesWithThePlainRoundRobin(t *testing.T) {
	for _, quantum := range []int{1514, 64} {
		h, random, twin := newHarness(t), rand.New(rand.NewPCG(1, 1)), plainDRR{quantum: quantum}
		q := New(&h.Env, configOf(t, aqm.Params{Algorithm: aqm.FQCoDelQueue, Quantum: quantum}))
		var lead [8]int
		for step := range 50_000 {
			if q.Len() < 3000 && random.IntN(100) < []int{40, 65}[step/2000%2] {
				flow, length := random.IntN(1+random.IntN(8)), 1514-100*random.IntN(3)
				q.Enqueue(0, h.udp(uint16(flow), 0, length))
				twin.enqueue(flow, length)
				continue
			}
			f, ok := h.next(q, 0)
			want, wantOK := twin.dequeue()
			if ok != wantOK {
				t.Fatalf("quantum %d, step %d: a packet left: %v, want %v", quantum, step, ok, wantOK)
			}
			if ok {
				lead[h.portOf(f)]++
				lead[want]--
			}
			if most := max(slices.Max(lead[:]), -slices.Min(lead[:])); most > map[int]int{1514: 0, 64: 3}[quantum] {
				t.Fatalf("quantum %d, step %d: the flows lead the twin's by %v packets", quantum, step, lead)
			}
		}
	}
}

func TestFlowsShareAQueueOnlyWhenTheirSetIsFull(t *testing.T) {
	table := newFlowTable(1024)
	queues := map[int]bool{}
	for hash := uint32(1); hash <= ways+1; hash++ { // all of one home
		i, claimed := table.lookup(hash)
		table.flows[i].listed, queues[i] = true, true
		if claimed != (hash <= ways) {
			t.Fatalf("flow %d claimed a queue: %v", hash, claimed)
		}
	}
	table.flows[3].listed = false
	if i, _ := table.lookup(ways + 1); len(queues) != ways || i != 0 || unsafe.Sizeof(flow{}) != 64 {
		t.Errorf("the flows had %d queues of %d bytes, and the one that shares moved to %d", len(queues), unsafe.Sizeof(flow{}), i)
	}
}

func TestOverflowFindsALongQueueThatHasNoArrivals(t *testing.T) {
	h := newHarness(t)
	q := New(&h.Env, configOf(t, aqm.Params{Algorithm: aqm.DropTail, Isolate: aqm.IsolateFlows, Limit: 300}))
	for i := range 300 {
		q.Enqueue(0, h.udp(uint16(i%3), 0, 1000))
	}
	for port := range uint16(250) {
		q.Enqueue(0, h.udp(100+port, 0, 100))
	}
	small := 0
	for f, ok := h.next(q, 0); ok; f, ok = h.next(q, 0) {
		small += min(h.portOf(f)/100, 1)
	}
	if small != 250 || h.Drops.Overflow != 250 {
		t.Errorf("%d of 250 one-packet flows got through, with %d overflows", small, h.Drops.Overflow)
	}
}

func TestTallyAgreesWithAMap(t *testing.T) {
	random, fast, slow := rand.New(rand.NewPCG(2, 2)), newTally(16, 3), map[uint64]int{}
	for range 100_000 {
		key, change := uint64(random.IntN(24))<<(8*random.IntN(2)), 1
		if slow[key] > 0 && random.IntN(3) > 0 {
			change = -1
		} else if slow[key] == 0 && len(slow) == 16 {
			continue
		}
		if slow[key] += change; fast.add(key, change) != slow[key] {
			t.Fatalf("key %d has %d, want %d", key, fast.get(key), slow[key])
		}
		if slow[key] == 0 {
			delete(slow, key)
		}
	}
}

func TestTinsNestOverAnyDiscipline(t *testing.T) {
	h := newHarness(t)
	q := newTins(&h.Env, configOf(t, aqm.Params{Algorithm: aqm.DropTail, Limit: 10}), classes[aqm.Diffserv3], newFIFO)
	for port := range uint16(10) {
		q.Enqueue(0, h.udp(port, 0, 1000))
	}
	q.Enqueue(0, h.udp(99, 46<<2, 100))
	var order []int
	for f, ok := h.next(q, 0); ok; f, ok = h.next(q, 0) {
		order = append(order, h.portOf(f))
	}
	if fmt.Sprint(order) != "[99 1 2 3 4 5 6 7 8 9]" {
		t.Errorf("the packets left in the order %v", order)
	}
}

// BenchmarkFlood offers 4096 flows to a fair queue. At a load of 1 each packet
// leaves, and at 64 nearly all overflow.
func BenchmarkFlood(b *testing.B) {
	for _, algorithm := range []aqm.Algorithm{aqm.FQCoDelQueue, aqm.CakeQueue} {
		for _, load := range []int{1, 64} {
			b.Run(fmt.Sprintf("aqm=%s/load=%d", algorithm, load), func(b *testing.B) {
				h, random := newHarness(b), rand.New(rand.NewPCG(1, 1))
				q := New(&h.Env, configOf(b, aqm.Params{Algorithm: algorithm}))
				for _, f := range h.spare {
					copy(h.Memory.Head(f)[:], []byte{12: 0x08, 14: 0x45, 23: packet.UDP})
				}
				var in, out [MaxBatch]frame.Frame
				for b.Loop() {
					for i := range in {
						in[i] = h.take(1514)
						binary.BigEndian.PutUint16(h.Memory.Head(in[i])[34:], uint16(random.Uint32()%4096))
					}
					packet.Parse(h.Memory, in[:], q.Depth(), 1)
					q.Enqueue(0, in[:])
					for sent := 0; sent < MaxBatch/load; {
						n, _, _ := q.Dequeue(0, out[:MaxBatch/load-sent], &h.unshaped)
						h.Free(out[:n])
						sent += n
					}
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N)/MaxBatch, "ns/packet")
			})
		}
	}
}
