package link

import (
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Editor reaches a packet's bytes. A replay has its own, since its frames hold only headers.
type Editor interface {
	// Copy returns a new frame with the same packet, if there is a free one.
	Copy(f frame.Frame) (_ frame.Frame, ok bool)
	// Flip inverts a bit, counted from the frame's start.
	Flip(f frame.Frame, bit int)
}

// lender is a recycler that also gives free frames out, as a frame.Cache does.
type lender interface{ Take([]frame.Frame) int }

type poolEditor struct {
	memory *frame.Memory
	free   lender // may be nil
	taken  [1]frame.Frame
}

// NewPoolEditor returns the Editor of frames that hold whole packets. It takes the
// frames for copies from the recycler, and makes none if that gives none out.
func NewPoolEditor(memory *frame.Memory, recycler qdisc.Recycler) Editor {
	free, _ := recycler.(lender)
	return &poolEditor{memory: memory, free: free}
}

func (e *poolEditor) Copy(f frame.Frame) (frame.Frame, bool) {
	if e.free == nil || e.free.Take(e.taken[:]) == 0 {
		return 0, false
	}
	headroom := f.Offset() - e.memory.Start(f).Offset()
	twin := frame.At(e.memory.Start(e.taken[0]).Offset()+headroom, f.Len())
	size := int(headroom) + f.Len() // with what describes the frame
	copy(e.memory.Bytes(e.memory.Start(twin).WithLen(size)), e.memory.Bytes(e.memory.Start(f).WithLen(size)))
	return twin, true
}

func (e *poolEditor) Flip(f frame.Frame, bit int) {
	packet.Detached(e.memory, f)[bit/8] ^= 1 << (bit % 8)
}
