package engine

import (
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

// nic is a transmit ring of 1024 in virtual time.
type nic struct {
	speed   aqm.Rate
	lazy    bool // it reports completions only when its ring is three quarters full
	now     time.Duration
	leaving []time.Duration // when each packet that has not completed is off the wire
	busyTo  time.Duration

	bits    float64
	longest time.Duration // that a packet waited
}

func (n *nic) Room(*frame.Cache) (room, inFlight int) {
	if !n.lazy || len(n.leaving) >= 768 {
		for len(n.leaving) > 0 && n.leaving[0] <= n.now {
			n.leaving = n.leaving[1:]
		}
	}
	return 1024 - len(n.leaving), len(n.leaving)
}

func (n *nic) Transmit(batch []frame.Frame, _ *frame.Cache) {
	for _, f := range batch {
		bits := float64(8 * (f.Len() + wireOverhead))
		n.longest = max(n.longest, n.busyTo-n.now)
		n.busyTo = max(n.busyTo, n.now) + time.Duration(bits*1e9/float64(n.speed))
		n.leaving, n.bits = append(n.leaving, n.busyTo), n.bits+bits
	}
}

func (*nic) Pending() bool                     { return false }
func (*nic) Outcome() (unsent, refused uint64) { return 0, 0 }

func TestWhatWaitsInTheDriverIsBoundedInTimeAndKeepsTheLinkFull(t *testing.T) {
	for name, c := range map[string]struct {
		nic    nic
		says   aqm.Rate
		length int
	}{
		"slow link":           {nic{speed: 100 * aqm.Mbit}, 100 * aqm.Mbit, 1514},
		"small frames":        {nic{speed: 100 * aqm.Mbit}, 100 * aqm.Mbit, 60},
		"a little slow":       {nic{speed: 99_900 * aqm.Kbit}, 100 * aqm.Mbit, 1514},
		"lazy completions":    {nic{speed: 100 * aqm.Mbit, lazy: true}, 100 * aqm.Mbit, 1514},
		"faster than it says": {nic{speed: 10 * aqm.Gbit}, aqm.Gbit, 1514},
	} {
		const over = 5 * time.Second
		var q txQueue
		n, batch := &c.nic, make([]frame.Frame, batchSize)
		q.connect(n, port.Device{Transmitters: []port.Transmitter{n}, Speed: c.says, MTU: 1500})
		for i := range batch {
			batch[i] = frame.At(0, c.length)
		}
		for ; n.now < over; n.now += 20 * time.Microsecond {
			q.transmit(batch[:min(q.room(n.now, nil), batchSize)], nil)
		}
		if used := n.bits / over.Seconds() / float64(n.speed); used < 0.98 || n.longest > port.TransmitBacklog*5/4 {
			t.Errorf("%s: %.1f%% of the link was used, and a packet waited %v", name, 100*used, n.longest)
		}
	}
}
