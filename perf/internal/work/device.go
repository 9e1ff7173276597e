package work

import (
	"encoding/binary"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
)

// neighbourOUI is the first byte of every neighbour's address.
const neighbourOUI = 6

// slotSize is the memory for each frame at the usual MTU.
const slotSize = 2048

// device stands in for the NICs of one direction. The first always has packets: it
// writes a header into each free frame. The second frees what it is given to send.
// One worker must have both.
type device struct {
	_      cacheline.Pad
	memory frame.Memory
	heads  *[Flows]Head
	next   int
	batch  int

	overload    bool
	credit      int // packets that the link will take
	unrewritten int // batches that began with a packet that was not ready to be sent
	_           cacheline.Pad
}

func (d *device) Receive(batch []frame.Frame, cache *frame.Cache) int {
	batch = batch[:cache.Take(batch[:d.batch])]
	fill(d.memory.Base(), batch, d.heads, uint(d.next))
	d.next += len(batch)
	d.credit = min(d.credit+len(batch)*15/16, forward.MaxBatch)
	return len(batch)
}

// fillGo is the twin of fillAVX2.
func fillGo(memory frame.Base, batch []frame.Frame, heads *[Flows]Head, next uint) {
	for i, f := range batch {
		head := &heads[(next+uint(i))%Flows]
		*(*Head)(memory.Head(f)[:]) = *head
		batch[i] = f.WithLen(int(binary.LittleEndian.Uint16(head[len(head)-2:])))
	}
}

// newPool returns a pool whose frames start at places that are staggered across the
// cache's sets, as DPDK's buffers do.
func newPool(frames, slotSize int) (*frame.Pool, error) {
	pool, err := frame.NewPool(frames+frame.CacheSize, slotSize)
	if err != nil {
		return nil, err
	}
	cache, all := pool.NewCache(), make([]frame.Frame, pool.Slots())
	cache.Take(all)
	for slot := range all {
		all[slot] = frame.At(uint64(slot*slotSize+slot*slotSize/4096%(slotSize/128)*64), 0)
	}
	cache.Free(all)
	return pool, nil
}

func (d *device) Room(*frame.Cache) (room, inFlight int) {
	if d.overload {
		return d.credit, 0
	}
	return forward.MaxBatch, 0
}

func (d *device) Transmit(batch []frame.Frame, cache *frame.Cache) {
	h, ttlAt := d.memory.Head(batch[0]), 21
	if h[12] == 8 {
		ttlAt = 22
	}
	if h[0] != neighbourOUI || h[ttlAt] != 63 {
		d.unrewritten++
	}
	d.credit = max(d.credit-len(batch), 0)
	cache.Free(batch)
}

func (*device) FD() int                           { return -1 }
func (*device) Pending() bool                     { return false }
func (*device) Outcome() (unsent, refused uint64) { return 0, 0 }
