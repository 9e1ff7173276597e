package qdisc

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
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

// leaf is the one leaf that the tests use.
const leaf LeafID = 1

func (h *harness) leaves(t testing.TB, p aqm.Params) *Leaves {
	p.Rate = 100 * aqm.Mbit
	p, err := p.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	manager, err := aqm.NewManager(p)
	if err != nil {
		t.Fatal(err)
	}
	profile, err := NewProfile(p, manager, packet.Unparsed)
	l := &Leaves{Profiles: []*Profile{profile}, Buffer: 1 << 20, Entitled: func(LeafID) bool { return false }}
	if err := errors.Join(err, l.Init(&h.Env, 100, TableSize(profile.Flows()))); err != nil {
		t.Fatal(err)
	}
	l.UseFlows(TableSize(profile.Flows()))
	for i := range l.Lines {
		l.Lines[i].Share = 1
	}
	return l
}

func (h *harness) offer(l *Leaves, one []frame.Frame) { l.Enqueue(0, one, []LeafID{leaf}) }

// next returns the next frame to leave, or false.
func (h *harness) next(l *Leaves, id LeafID) (frame.Frame, bool) {
	l.Begin(0, 1, &h.unshaped)
	l.Out.Budget = 1
	l.Dequeue([]Visit{{Leaf: id, Budget: 1}})
	h.Free(l.Out.Frames[:l.Out.N])
	return l.Out.Frames[0], l.Out.N > 0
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

// dequeue differs from the text in two ways. A turn ends with the packet that uses it up, and
// all the flows become idle when the last packet leaves.
func (d *plainDRR) dequeue() (flow int, ok bool) {
	for len(d.newFlows)+len(d.oldFlows) > 0 && !ok {
		list := &d.newFlows
		if len(*list) == 0 {
			list = &d.oldFlows
		}
		flow = (*list)[0]
		if ok = d.deficits[flow] > 0 && len(d.queues[flow]) > 0; ok {
			d.deficits[flow] -= d.queues[flow][0]
			d.queues[flow] = d.queues[flow][1:]
			if d.deficits[flow] > 0 {
				break
			}
		}
		*list = (*list)[1:]
		if d.deficits[flow] <= 0 {
			d.deficits[flow] += d.quantum
			d.oldFlows = append(d.oldFlows, flow)
		} else if list == &d.newFlows && len(d.oldFlows) > 0 {
			d.oldFlows = append(d.oldFlows, flow)
		}
	}
	if !slices.ContainsFunc(d.queues[:], func(q []int) bool { return len(q) > 0 }) {
		d.newFlows, d.oldFlows = nil, nil
	}
	return flow, ok
}

// With a quantum of a whole packet the order is the RFC's. With a smaller one,
// flows that are due in one round may go in another order, and get the same bytes.
func TestSchedulerAgreesWithThePlainRoundRobin(t *testing.T) {
	for _, quantum := range []int{1514, 64} {
		h, random, twin := newHarness(t), rand.New(rand.NewPCG(1, 1)), plainDRR{quantum: quantum}
		q := h.leaves(t, aqm.Params{Algorithm: aqm.FQCoDelQueue, Quantum: quantum})
		var lead [8]int
		for step := range 50_000 {
			if q.Len() < 3000 && random.IntN(100) < []int{40, 65}[step/2000%2] {
				flow, length := random.IntN(1+random.IntN(8)), 1514-100*random.IntN(3)
				h.offer(q, h.udp(uint16(flow), 0, length))
				twin.enqueue(flow, length)
				continue
			}
			f, ok := h.next(q, leaf)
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

// Many leaves contend for one set, so flows share and spill.
func TestFlowsKeepTheirOrderWhenTheTableIsFull(t *testing.T) {
	h, random := newHarness(t), rand.New(rand.NewPCG(4, 4))
	l := h.leaves(t, aqm.Params{Algorithm: aqm.CakeQueue, Flows: 8, Diffserv: aqm.BestEffort, Limit: 30})
	l.Scattered, l.Borrowing = true, true
	numbers, reached := map[uint64]int{}, map[[2]int]int{} // by a frame's offset; by leaf and port
	shared, spilled := false, false
	for number := range 100_000 {
		id := LeafID(1 + random.IntN(1+number/2000%4))
		if random.IntN(100) < []int{40, 60}[number/300%2] {
			one := h.udp(uint16(random.IntN(20)), 0, 100+random.IntN(1400))
			h.Memory.Meta(one[0]).Source = random.Uint32N(3)
			numbers[one[0].Offset()] = number
			l.Enqueue(0, one, []LeafID{id})
			shared, spilled = shared || l.sets[0].sharers != [ways]uint8{}, spilled || l.Lines[id].spilled != 0
		} else if f, ok := h.next(l, id); ok {
			flow := [2]int{int(id), h.portOf(f)}
			if numbers[f.Offset()] < reached[flow] {
				t.Fatalf("packet %d of flow %v left after packet %d", numbers[f.Offset()], flow, reached[flow])
			}
			reached[flow] = numbers[f.Offset()]
		}
	}
	for id := range LeafID(5) {
		for l.Lines[id].Len() > 0 {
			h.next(l, id)
		}
	}
	counted := slices.ContainsFunc(l.hosts.entries, func(e countEntry) bool { return e.sum != 0 })
	if h.Flush(); !shared || !spilled || counted || len(h.spare) != h.Memory.Slots() || slices.Max(l.sets[0].tags[:]) >= busy {
		t.Errorf("shared %v, spilled %v; in the end hosts are counted: %v, %d frames are free and the set is %+v", shared, spilled, counted, len(h.spare), l.sets[0])
	}
}

func TestAsManyFlowsAsASetHasWaysGetQueuesOfTheirOwn(t *testing.T) {
	h := newHarness(t)
	l := h.leaves(t, aqm.Params{Algorithm: aqm.FQCoDelQueue, Flows: ways})
	for port := range uint16(ways) {
		h.offer(l, h.udp(port, 0, 100))
	}
	if slices.ContainsFunc(l.flows[l.first:], func(f flow) bool { return f.packets != 1 }) || unsafe.Sizeof(flow{}) != 64 || unsafe.Sizeof(tin{}) != 64 {
		t.Errorf("the flows are %+v, of %d bytes each", l.flows[l.first:], unsafe.Sizeof(flow{}))
	}
}

func TestOneHostsManyFlowsTakeFewTurnsForEachPacket(t *testing.T) {
	h := newHarness(t)
	l := h.leaves(t, aqm.Params{Algorithm: aqm.CakeQueue, Flows: 16384, Quantum: 300, Limit: 20_000})
	offer := func(port int) {
		one := h.udp(uint16(port), 0, 1514)
		h.Memory.Meta(one[0]).Source = uint32(min(port, 1))
		h.offer(l, one)
	}
	for i := range 16_000 {
		offer(i % 8000)
	}
	lone := 0
	for i := range 60_000 {
		f, _ := h.next(l, leaf)
		offer(h.portOf(f))
		if i >= 20_000 && h.portOf(f) == 0 {
			lone++
		}
		if tin := &l.tins[0][leaf]; i >= 20_000 && tin.credit < 3000*1514/mostWaits {
			t.Fatalf("after %d packets a round gives %d, so a flow waits for hundreds of them", i, tin.credit)
		}
	}
	if lone < 18_000 || lone > 22_000 {
		t.Errorf("beside a host with 8000 flows, one with one sent %d packets of 40000", lone)
	}
}

func TestOverflowFindsALongQueueThatHasNoArrivals(t *testing.T) {
	h := newHarness(t)
	q := h.leaves(t, aqm.Params{Algorithm: aqm.DropTail, Isolate: aqm.IsolateFlows, Limit: 300})
	for i := range 300 {
		h.offer(q, h.udp(uint16(i%3), 0, 1000))
	}
	for port := range uint16(250) {
		h.offer(q, h.udp(100+port, 0, 100))
	}
	small := 0
	for f, ok := h.next(q, leaf); ok; f, ok = h.next(q, leaf) {
		small += min(h.portOf(f)/100, 1)
	}
	if small != 250 || h.Drops.Overflow != 250 {
		t.Errorf("%d of 250 one-packet flows got through, with %d overflows", small, h.Drops.Overflow)
	}
}

func TestCountMapAgreesWithAMap(t *testing.T) {
	random, fast, slow := rand.New(rand.NewPCG(2, 2)), countMap{entries: make([]countEntry, 32)}, map[uint64]int{}
	fast.use(32, 3)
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
