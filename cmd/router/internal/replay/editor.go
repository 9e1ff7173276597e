package replay

import (
	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// keep stores a copy of the packet that a frame stands for.
func (r *replay) keep(f frame.Frame, p pcap.Packet) {
	slot := r.pool.Slot(f)
	for slot >= len(r.originals) {
		r.originals = append(r.originals, pcap.Packet{})
	}
	p.Data = append(r.originals[slot].Data[:0], p.Data...)
	r.originals[slot] = p
}

// editor lets the link duplicate and corrupt packets of which the frames hold only headers.
type editor struct{ *replay }

func (e editor) Copy(f frame.Frame) (frame.Frame, bool) {
	var taken [1]frame.Frame
	if e.cache.Take(taken[:]) == 0 {
		return 0, false
	}
	twin := e.pool.Start(taken[0]).WithLen(f.Len())
	*e.pool.Head(twin) = *e.pool.Head(f)
	if e.emit != nil {
		e.keep(twin, e.originals[e.pool.Slot(f)])
	}
	return twin, true
}

// Flip leaves no trace of a bit that the snap length cut off.
func (e editor) Flip(f frame.Frame, bit int) {
	at, mask := bit/8, byte(1)<<(bit%8)
	if at < frame.HeadSize {
		e.pool.Head(f)[at] ^= mask
	} else if e.emit != nil {
		if _, rest, _ := e.originals[e.pool.Slot(f)].Network(); at-packet.EthernetSize < len(rest) {
			rest[at-packet.EthernetSize] ^= mask
		}
	}
}
