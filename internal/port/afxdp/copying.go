package afxdp

import (
	"errors"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// copyingReceiver is a copy-mode socket with a small UMEM of its own, from which
// packets are copied to the frame pool. Its cost does not depend on the pool's
// size, and it can be added while the pool is in use, so it serves the queues
// that a device has beyond those of the workers.
type copyingReceiver struct {
	*socket
	own     frame.Memory
	pool    *frame.Memory
	virtual bool

	packet  [1]frame.Frame // in the pool
	joining bool           // more of it follows
}

func openCopyingReceiver(pool *frame.Memory, o Options, b binding) (_ *copyingReceiver, err error) {
	r, size := &copyingReceiver{pool: pool, virtual: o.Virtual}, o.copyingRing()
	if r.own, err = frame.Map(size, min(pool.SlotSize(), maxChunk)); err != nil {
		return nil, err
	}
	if r.socket, err = newSocket(&r.own, ringSizes{rx: size, fill: size, completion: 1}, b); err != nil {
		return nil, errors.Join(err, r.own.Close())
	}
	for i := range r.fill.slots {
		r.fill.slots[i] = uint64(i * r.own.SlotSize())
	}
	r.fill.next = uint32(size)
	r.fill.producer.Store(r.fill.next)
	if err := r.bind(b); err != nil {
		return nil, errors.Join(err, r.close(), r.own.Close())
	}
	return r, nil
}

// Receive implements port.Receiver.
func (r *copyingReceiver) Receive(batch []frame.Frame, cache *frame.Cache) (n int) {
	ready := r.rx.ready()
	if ready == 0 {
		return 0
	}
	r.peak = max(r.peak, ready)
	for range min(ready, len(batch)) {
		if !r.joining {
			if cache.Take(r.packet[:]) == 0 {
				break
			}
			r.packet[0] = r.pool.Start(r.packet[0])
		}
		var fragment frame.Frame
		fragment, r.joining = frameOf(r.rx.run(1)[0])
		r.packet[0] = extend(r.pool, r.packet[0], r.own.Bytes(fragment))
		r.fill.run(1)[0] = r.own.Start(fragment).Offset()
		r.rx.next++
		r.fill.next++
		if r.joining {
			continue
		}
		if r.virtual {
			packet.FinishOffloaded(r.pool.Bytes(r.packet[0]))
		}
		batch[n] = r.packet[0]
		n++
	}
	r.rx.consumer.Store(r.rx.next)
	r.fill.producer.Store(r.fill.next)
	return n
}

// reclaim frees the receiver's memory, after its socket is closed.
func (r *copyingReceiver) reclaim(cache *frame.Cache) error {
	if r.joining {
		cache.Free(r.packet[:])
	}
	return r.own.Close()
}
