package dataplane

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-router/weir/internal/datapath/capture"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/status"
)

const (
	capturePeriod = 10 * time.Millisecond
	captureBatch  = 1024 // from each source, in one call of emit
)

// Capture gives emit copies of the packets that enter and leave by a port, until
// ctx ends, emit fails or the router is closed. The first call, with no packets,
// says that the capture has begun. A slow emit makes the capture skip packets,
// and never delays the router.
func (r *Router) Capture(ctx context.Context, name string, emit func(status.Capture) error) error {
	return r.capture(ctx, name, nil, emit)
}

// CaptureCircuit is Capture for the packets from and to the addresses that a circuit has
// now. The workers choose them, so other traffic does not make it skip any.
func (r *Router) CaptureCircuit(ctx context.Context, port, id string, emit func(status.Capture) error) error {
	s, err := r.Circuits(status.CircuitQuery{ID: id, Limit: 1, Short: true})
	if err != nil {
		return err
	}
	if id == "" || len(s.Circuits) == 0 {
		return fmt.Errorf("there is no circuit %.40q; to find one, use `router circuits --search`", id)
	}
	return r.capture(ctx, port, capture.NewFilter(s.Circuits[0].Addresses), emit)
}

func (r *Router) capture(ctx context.Context, name string, filter *capture.Filter, emit func(status.Capture) error) (err error) {
	c, err := r.startCapture(name, filter)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	err = emit(status.Capture{})
	for last := false; err == nil && !last; {
		report := r.report.Load()
		last = report.closed || ctx.Err() != nil
		part := c.collect(report.ports[c.port.index].workersSeeAll)
		if len(part.Packets) > 0 || last {
			err = emit(part)
		}
		if len(part.Packets) < captureBatch {
			time.Sleep(capturePeriod)
		}
	}
	return err
}

// portCapture merges what the workers see of a port with what arrives there for Linux.
type portCapture struct {
	port    *attachment
	filter  *capture.Filter
	buffers []*capture.Buffer
	origin  time.Time
	stop    func()

	linux *afpacket.Receiver // nil for a wire
	pool  *frame.Pool
	cache *frame.Cache
}

func (r *Router) startCapture(name string, filter *capture.Filter) (_ *portCapture, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var names []string
	for _, p := range r.ports {
		names = append(names, p.name)
	}
	index := slices.Index(names, name)
	if index < 0 {
		return nil, fmt.Errorf("there is no port %.40q; the ports are %s", name, strings.Join(names, ", "))
	}
	if r.closed {
		return nil, errStopped
	}
	c := &portCapture{port: r.ports[index], filter: filter}
	if c.port.present {
		if c.pool, err = frame.NewPool(captureBatch, r.pool.SlotSize()); err != nil {
			return nil, err
		}
		c.cache = c.pool.NewCache()
		if c.linux, err = afpacket.OpenIncoming(c.port.device.Index, &c.pool.Memory); err != nil {
			return nil, errors.Join(err, c.pool.Close())
		}
	}
	c.buffers, c.origin, c.stop = r.engine.Capture(index, filter)
	return c, nil
}

func (c *portCapture) collect(workersSeeAll bool) (part status.Capture) {
	for _, b := range c.buffers {
		for range captureBatch {
			e, data, ok := b.Next()
			if !ok {
				break
			}
			p := status.Packet{Time: c.origin.Add(e.Time), Outbound: e.Outbound, Marked: e.Fate == capture.Marked, Data: data}
			if e.Fate == capture.Dropped {
				p.Dropped = e.Reason.String()
			}
			part.Packets = append(part.Packets, p)
		}
		part.Skipped += b.Skipped()
	}
	if c.linux != nil {
		var batch [1]frame.Frame
		for range captureBatch {
			at := c.linux.Arrival()
			if at.IsZero() || c.linux.Receive(batch[:], c.cache) == 0 {
				break
			}
			if data := packet.Finished(&c.pool.Memory, batch[0]); !workersSeeAll && c.filter.Passes(data) {
				part.Packets = append(part.Packets, status.Packet{Time: at, Data: slices.Clone(data)})
			}
			c.cache.Free(batch[:])
		}
		if !workersSeeAll {
			part.Skipped += c.linux.Missed()
		}
	}
	slices.SortStableFunc(part.Packets, func(a, b status.Packet) int { return a.Time.Compare(b.Time) })
	return part
}

func (c *portCapture) close() error {
	c.stop()
	if c.linux == nil {
		return nil
	}
	return errors.Join(c.linux.Close(), c.pool.Close())
}
