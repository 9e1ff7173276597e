package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/port/plan"
)

// rebuildPatience bounds how long waiting packets are sent before the ports are fitted again.
const rebuildPatience = 300 * time.Millisecond

// fits reports whether the pool, and any sockets that the port has, can serve its plan.
func (r *Router) fits(p *attachment) bool {
	o := p.plan.Options
	switch {
	case o.SlotSize() > r.pool.SlotSize():
		return false
	case p.sockets == nil:
		return p.plan.Frames() <= p.reserved
	}
	return p.xdp == nil || !o.MultiBuffer() || p.xdp.Options().MultiBuffer()
}

// outgrown reports whether the interfaces have changed past what was set up for them:
// a greater MTU, a new device with more queues, or a Linux bridge made or removed.
func (r *Router) outgrown() bool {
	ports := r.interfaces()
	if slices.ContainsFunc(ports, func(p *attachment) bool { return checkMTU(p.device) != nil }) {
		return false
	}
	return plan.Steering(r.spec.Mode, r.devices(), r.links) != r.steering ||
		slices.ContainsFunc(ports, func(p *attachment) bool { return p.present && !r.fits(p) })
}

// fitPorts rebuilds for ports that have outgrown the pool. The caller holds both locks.
func (r *Router) fitPorts() error {
	size, err := r.sizePool(0)
	if err != nil {
		r.interfaces()[0].followFailure = fmt.Errorf("the ports need a larger frame pool: %w", err)
		return nil
	}
	r.log.Warn().Int("frame_size", size.slotSize).Msg("an interface has changed too much to follow in place; attaching the ports again")
	return r.rebuild(size, rebuildPatience)
}

// growPool rebuilds so that the bottlenecks can hold so many frames, with the spare
// ones besides. The caller holds r.changing.
func (r *Router) growPool(held int) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errStopped
	}
	if err := eachPort(r.ports, func(p *attachment) error { return checkMTU(p.device) }); err != nil {
		return err
	}
	size, err := r.sizePool(held)
	if err == nil {
		err = r.checkLockable(size, host.LockableMemory())
	}
	if err != nil {
		return err
	}
	r.log.Warn().Int("frames", size.frames).Msg("the change needs more than spare_frames; attaching the ports again with a larger frame pool")
	err = r.rebuild(size, drainPatience)
	if err == nil && r.events != nil {
		_, err = r.followInterfaces(true)
	}
	if err != nil {
		err = fmt.Errorf("enlarging the frame pool: %w", err)
		r.fail(err)
	}
	return err
}

// rebuild detaches every port and renews the frame pool, so that the ports can be
// attached again as they are now. Waiting packets are sent for at most patience.
// Settings, counters and what the algorithms have learned stay. After an error the
// router cannot go on.
func (r *Router) rebuild(size poolSize, patience time.Duration) (err error) {
	if err := errors.Join(r.disengageAll(), r.engine.Drain(patience), r.detachAll(), r.auditPool()); err != nil {
		return err
	}
	if err := r.pool.Resize(size.frames, size.slotSize); err != nil {
		return err
	}
	r.reserve(size)
	r.steering = plan.Steering(r.spec.Mode, r.devices(), r.links)
	for _, p := range r.ports {
		p.device.HasXDP, p.plan.Options.Steering = false, r.steering
		if p.wire != nil {
			err = errors.Join(err, r.connect(p))
		}
	}
	r.surveyAtRest()
	return err
}

func (r *Router) disengage(p *attachment) error {
	r.leases.release(p.redirect)
	return p.disengage()
}

func (r *Router) disengageAll() (err error) {
	for _, p := range r.ports {
		err = errors.Join(err, r.disengage(p))
	}
	return err
}

func (r *Router) detachAll() (err error) {
	for _, p := range r.ports {
		err = errors.Join(err, p.detach())
	}
	return err
}
