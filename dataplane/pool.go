package dataplane

import (
	"fmt"
	"slices"

	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/stage"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/spec"
)

// spareFrameSize is the unit of spare_frames.
const spareFrameSize = 2048

// poolSize is a frame pool that holds every stage being full at once.
type poolSize struct {
	frames, slotSize int
	budget           int // of the frames, those for the bottlenecks
}

// sizePool sizes the pool for the ports' plans, and checks that the memory is there.
// The bottlenecks get what their settings need, or held frames if that is more.
func (r *Router) sizePool(held int) (poolSize, error) {
	size, mtu := poolSize{frames: engine.Frames(r.spec) + frame.CacheSize}, 0
	for _, p := range r.ports {
		size.frames += p.plan.Frames()
		size.slotSize = max(size.slotSize, p.plan.Options.SlotSize())
		mtu = max(mtu, p.device.MTU)
	}
	// Slots that are larger only for a driver's sake do not shrink the spare.
	spare, limits := r.spec.SpareFrames*spareFrameSize/afxdp.Options{MTU: mtu, Mode: afxdp.Copy}.SlotSize(), 0
	for _, p := range stage.Of(r.spec) {
		limits += bottleneck.Limits(p.Bottleneck, p.Circuits).Frames()
	}
	size.budget = max(limits, held) + spare
	size.frames += size.budget - limits
	need := int64(size.frames) * int64(size.slotSize)
	for _, p := range r.interfaces() {
		need += p.plan.Memory(size.frames, size.slotSize)
	}
	if have := host.AvailableMemoryWith(r.pinned()); need > have/10*9 {
		return size, &spec.Error{Port: -1, Key: "limit", Reason: fmt.Sprintf(
			"%d frames and the sockets on them need %d MB, and %d MB is available; lower limit, delay, delay_limit or spare_frames, or use fewer cpus",
			size.frames, need>>20, have>>20)}
	}
	return size, nil
}

// pinned returns the bytes that renewing the pool is sure to give back.
func (r *Router) pinned() int64 {
	if !slices.ContainsFunc(r.ports, func(p *attachment) bool { return p.xdp != nil }) {
		return 0
	}
	return int64(len(r.pool.All()))
}

// checkLockable refuses a pool that the AF_XDP ports could not register again.
// Linux counts it once for each driver.
func (r *Router) checkLockable(size poolSize, have uint64) error {
	drivers := map[string]bool{}
	for _, p := range r.ports {
		if p.xdp != nil {
			drivers[p.device.Driver] = true
		}
	}
	if need := uint64(len(drivers) * size.frames * size.slotSize); need > have {
		return &spec.Error{Port: -1, Key: "limit", Reason: fmt.Sprintf(
			"%d frames need %d MB of locked memory, and the limit is %d MB; lower limit, delay or delay_limit, or restart after `ulimit -l unlimited`",
			size.frames, need>>20, have>>20)}
	}
	return nil
}

func (r *Router) makePool() error {
	size, err := r.sizePool(0)
	if err != nil {
		return err
	}
	if r.pool, err = frame.NewPool(size.frames, size.slotSize); err != nil {
		return err
	}
	r.cache = r.pool.NewCache()
	r.umem = afxdp.NewUMEM(r.pool, r.cache)
	r.reserve(size)
	return nil
}

func (r *Router) reserve(size poolSize) {
	r.budget = size.budget
	for _, p := range r.ports {
		p.reserved = p.plan.Frames()
	}
}

// auditPool checks that every frame is free, once. Nothing may be holding any.
func (r *Router) auditPool() error {
	if free, repeated := r.pool.Audit(); free != r.pool.Slots() || repeated > 0 {
		return fmt.Errorf("of %d frames, %d were lost and %d freed twice; please report this as a bug", r.pool.Slots(), r.pool.Slots()-free, repeated)
	}
	return nil
}
