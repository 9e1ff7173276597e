package afxdp

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet/frame"
)

// The tests here play the kernel's part, on rings in ordinary memory.

func (r *kernelRing[T]) mock(size int) {
	*r = kernelRing[T]{producer: new(atomic.Uint32), consumer: new(atomic.Uint32), flags: new(atomic.Uint32), slots: make([]T, size)}
}

func (r *kernelRing[T]) waiting() int { return int(r.producer.Load() - r.consumer.Load()) }

func (r *kernelRing[T]) produce(entry T) {
	r.slots[int(r.producer.Load())&(len(r.slots)-1)] = entry
	r.producer.Add(1)
}

func (r *kernelRing[T]) consume() T { return r.slots[int(r.consumer.Add(1)-1)&(len(r.slots)-1)] }

// mockPool returns a pool whose frames must all be free, once, when the test ends.
func mockPool(t testing.TB, slotSize int) (*frame.Pool, *frame.Cache) {
	pool, err := frame.NewPool(4096, slotSize)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if free, repeated := pool.Audit(); free != pool.Slots() || repeated > 0 {
			t.Errorf("%d of %d frames are free, and %d twice", free, pool.Slots(), repeated)
		}
		if err := pool.Close(); err != nil {
			t.Error(err)
		}
	})
	return pool, pool.NewCache()
}

func mockReceiver(t testing.TB, o Options) (*receiver, *frame.Cache) {
	pool, cache := mockPool(t, o.SlotSize())
	r := &receiver{socket: new(socket), memory: &pool.Memory, fillTarget: o.fillTarget(), inKernel: make(ledger, pool.Slots())}
	r.rx.mock(o.rxRing())
	r.fill.mock(powerOfTwo(o.fillTarget()))
	r.refill(cache)
	t.Cleanup(func() { r.reclaim(cache) })
	return r, cache
}

// arrival takes a frame from the fill ring, for a packet.
func (r *receiver) arrival(options uint32) unix.XDPDesc {
	return unix.XDPDesc{Addr: r.fill.consume() + headroom, Len: 100, Options: options}
}

func TestAFrameThatWasNotLentIsCountedAndLeftAlone(t *testing.T) {
	r, cache := mockReceiver(t, Options{MTU: 9000, Ring: 256})
	once, outside := r.arrival(0), unix.XDPDesc{Addr: uint64(len(r.memory.All())), Len: 100}
	continued := once
	continued.Options = unix.XDP_PKT_CONTD
	cutShort, beheaded, last := r.arrival(unix.XDP_PKT_CONTD), r.arrival(0), r.arrival(0)
	for _, d := range []unix.XDPDesc{once, once, outside, cutShort, once, continued, beheaded, last} {
		r.rx.produce(d)
	}
	batch := make([]frame.Frame, 64)
	batch = batch[:r.Receive(batch, cache)]
	cache.Free(batch)
	if want := []frame.Frame{frame.At(once.Addr, 100), frame.At(last.Addr, 100)}; !slices.Equal(batch, want) || r.unlent.Load() != 4 {
		t.Errorf("received %x, not %x, and counted %d of 4", batch, want, r.unlent.Load())
	}
	if r.fill.waiting() != r.fillTarget {
		t.Errorf("the kernel has %d frames, not %d", r.fill.waiting(), r.fillTarget)
	}
}

// At every moment igb must have a frame for each free RX slot, and a ring of its
// own besides. A pool that has no frames to give is a stall before the refill.
func TestIGBCannotRunDry(t *testing.T) {
	o := Options{Driver: "igb", MTU: 1500, RxDescriptors: 256, Ring: 256}
	r, cache := mockReceiver(t, o)
	random, batch := rand.New(rand.NewPCG(1, 2)), make([]frame.Frame, 256)
	held := make([]frame.Frame, r.memory.Slots())
	held = held[:cache.Take(held)]
	for step := range 2000 {
		for range random.IntN(len(r.rx.slots) - r.rx.waiting() + 1) {
			r.rx.produce(r.arrival(0))
		}
		held = append(held, batch[:r.Receive(batch, cache)]...)
		if room := len(r.rx.slots) - r.rx.waiting(); r.fill.waiting() < room+o.RxDescriptors {
			t.Fatalf("step %d: %d frames are left for %d RX slots and %d descriptors", step, r.fill.waiting(), room, o.RxDescriptors)
		}
		keep := len(held) - random.IntN(100)
		cache.Free(held[keep:])
		held = held[:keep]
	}
	cache.Free(held)
	cache.Free(batch[:r.Receive(batch, cache)])
	if r.rx.waiting() != 0 {
		t.Errorf("%d RX slots are still withheld, with frames to spare", r.rx.waiting())
	}
}

func BenchmarkReceive(b *testing.B) {
	r, cache := mockReceiver(b, Options{MTU: 1500})
	batch := make([]frame.Frame, 64)
	for b.Loop() {
		filled, packets := r.fill.slots[int(r.fill.consumer.Load())&(len(r.fill.slots)-1):], r.rx.run(len(batch))
		for i := range packets {
			packets[i] = unix.XDPDesc{Addr: filled[i] + headroom, Len: 60}
		}
		r.fill.consumer.Add(uint32(len(packets)))
		r.rx.producer.Add(uint32(len(packets)))
		cache.Free(batch[:r.Receive(batch, cache)])
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(batch)), "ns/packet")
}

// oldKernel sends in copy mode as Linux 6.1 does (__xsk_generic_xmit). It publishes its
// index only when it has caught up with what it last saw of ours.
type oldKernel struct {
	*transmitter
	taken, seen uint32
	room        int // in the device
}

// droppedLength is that of the packets that the device drops.
const droppedLength = 99

func mockTransmitter(t *testing.T, room int) (*oldKernel, *frame.Cache) {
	pool, cache := mockPool(t, minChunk)
	k := &oldKernel{room: room, transmitter: &transmitter{socket: new(socket), memory: &pool.Memory, inKernel: make(ledger, pool.Slots()), budget: defaultTxBudget}}
	k.tx.mock(512)
	k.completion.mock(512)
	k.completed, k.send = &k.completion, k.sendto
	t.Cleanup(func() { k.inKernel.reclaim(k.memory, cache) })
	return k, cache
}

func (k *oldKernel) sendto() unix.Errno {
	for budget := defaultTxBudget; ; budget-- {
		if k.taken == k.seen {
			k.tx.consumer.Store(k.taken)
			k.seen = k.tx.producer.Load()
		}
		switch {
		case k.taken == k.seen:
			return 0
		case budget == 0 || k.room == 0:
			return unix.EAGAIN
		}
		d := k.tx.slots[int(k.taken)&(len(k.tx.slots)-1)]
		k.taken++
		k.room--
		if k.completion.produce(d.Addr); d.Len == droppedLength {
			return unix.EBUSY
		}
	}
}

// offer transmits packets, of which the device drops the last of every so many.
func (k *oldKernel) offer(cache *frame.Cache, packets, every int) {
	batch := make([]frame.Frame, packets)
	cache.Take(batch)
	for i := range batch {
		if batch[i] = batch[i].WithLen(60); (i+1)%every == 0 {
			batch[i] = batch[i].WithLen(droppedLength)
		}
	}
	k.Transmit(batch, cache)
}

func TestCopyModeCountsWhileTheKernelsIndexLags(t *testing.T) {
	for _, c := range []struct {
		packets, every, room int
		unsent, refused      uint64
	}{
		{20, 1, 20, 0, 20},
		{20, 2, 20, 0, 10},
		{200, 1000, 200, 0, 0},
		{200, 50, 200, 0, 4},
		{20, 2, 11, 9, 5},
	} {
		k, cache := mockTransmitter(t, c.room)
		k.offer(cache, c.packets, c.every)
		if unsent, refused := k.Outcome(); unsent != c.unsent || refused != c.refused || k.Pending() != (unsent > 0) {
			t.Errorf("%+v: %d unsent and %d refused; pending is %v", c, unsent, refused, k.Pending())
		}
	}
}

func TestACompletionThatWasNotLentIsCountedAndLeftAlone(t *testing.T) {
	k, cache := mockTransmitter(t, 1)
	k.offer(cache, 2, 1000)
	k.completion.produce(k.tx.slots[0].Addr)
	if _, inFlight := k.Room(cache); inFlight != 1 || k.unlent.Load() != 1 {
		t.Errorf("%d of 1 are in flight, and %d of 1 were counted", inFlight, k.unlent.Load())
	}
}
