// Package work holds the in-memory workloads that the benchmarks and the peer
// comparison share. dpdk/driver.c does the same work with DPDK's libraries.
package work

import (
	"errors"
	"sync"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/ring"
)

// Decision is a queue under steady overload: bursts of 64 arrive, each accepted
// packet lengthens the queue, and 60 leave. The thresholds and the weight are
// within what rte_red can take.
type Decision struct {
	*aqm.RED
	Queue, Dropped int
}

// Burst and drained are the packets that arrive and leave in a round.
const (
	Burst   = 64
	drained = 60
)

// RedLE is the red-le curve as a custom expression.
const RedLE = "x < 0.5 ? 2*max_p*x : max_p^(2*(1-x))"

// NewDecision returns a queue that has settled under an algorithm, at a load of 64/60.
func NewDecision(algorithm aqm.Algorithm) (*Decision, error) {
	red, err := aqm.NewRED(aqm.Params{Algorithm: algorithm, Curve: RedLE, Rate: aqm.Gbit, MinTh: 256, MaxTh: 768, Limit: 2048, Weight: 1.0 / 512, MaxP: 0.1})
	if err != nil {
		return nil, err
	}
	d := &Decision{RED: red, Queue: 512}
	d.Resume(0, 512)
	err = d.Retune(func(use func(aqm.Sample)) {
		use(aqm.Sample{Now: 1e9, Queue: 512, Offered: 125_000_000 * Burst / drained})
	})
	d.Run(2000)
	return d, err
}

// Run decides some bursts.
func (d *Decision) Run(bursts int) {
	queue, total := d.Queue, 0
	for range bursts {
		dropped := d.Decide(aqm.Batch{Packets: Burst, Queue: queue}).Dropped().Count()
		queue, total = max(queue+Burst-dropped-drained, 1), total+dropped
	}
	d.Queue, d.Dropped = queue, total
}

// Hold decides bursts that all find the same queue, so that the average stays
// midway between the thresholds whatever the curve.
func (d *Decision) Hold(bursts int) {
	for range bursts {
		d.Dropped += d.Decide(aqm.Batch{Packets: Burst, Queue: 480}).Dropped().Count()
	}
}

// RingBurst is how many 8-byte elements move at once, through a ring of ringSize.
const (
	RingBurst = 32
	ringSize  = 4096
)

// newBurst returns a buffer on cache lines of its own, as the C compiler gives
// DPDK. One on the stack may straddle two pages, which halves the speed.
//
//go:noinline
func newBurst() []uint64 { return make([]uint64, 512)[:RingBurst] }

// RingOneCore pushes and pops some bursts.
func RingOneCore(bursts int) {
	r := ring.New[uint64](ringSize)
	in, out := newBurst(), newBurst()
	for range bursts {
		r.Push(in)
		r.Pop(out)
	}
}

// RingTwoCores moves some bursts from one CPU to another.
func RingTwoCores(bursts, from, to int) error {
	r := ring.New[uint64](ringSize)
	var both sync.WaitGroup
	var pinned [2]error
	for side, cpu := range []int{from, to} {
		both.Go(func() {
			pinned[side] = host.Pin(cpu)
			batch := newBurst()
			for left := bursts * RingBurst; left > 0; {
				if side == 0 {
					left -= r.Push(batch[:min(left, RingBurst)])
				} else {
					left -= r.Pop(batch)
				}
			}
		})
	}
	both.Wait()
	return errors.Join(pinned[:]...)
}
