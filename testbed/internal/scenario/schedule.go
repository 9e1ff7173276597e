package scenario

import (
	"math/rand/v2"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
)

// Real and simulated hosts both take their times from here, so a seed gives them the same ones.

// Random returns the source of the times of a cell's i-th traffic.
func (c *Cell) Random(i int) *rand.Rand { return rand.New(rand.NewPCG(c.Seed, uint64(i))) }

// FlowStart draws a bulk flow's start. Flows that start in step stay in step, so each is up to a second late.
func (t Traffic) FlowStart(random *rand.Rand) time.Duration {
	return t.Start + time.Duration(random.Float64()*float64(min(time.Second, (t.Stop-t.Start)/10)))
}

// TransferGap draws the time to the next web transfer.
func (t Traffic) TransferGap(random *rand.Rand) time.Duration {
	return time.Duration(random.ExpFloat64() / t.PerSecond * float64(time.Second))
}

// LeastTime is the least that a transfer can take. A round trip opens the connection,
// and another brings word of its end.
func (t Traffic) LeastTime(capacity aqm.Rate) time.Duration {
	return 2*t.RTT + time.Duration(8*float64(t.Size)/float64(capacity)*float64(time.Second))
}

// PacketTime returns when the i-th probe or UDP packet is due.
func (t Traffic) PacketTime(i int) time.Duration {
	if t.Kind == Probe {
		return t.Start + time.Duration(float64(i)/t.PerSecond*float64(time.Second))
	}
	at := time.Duration(float64(i) * float64(8*(t.Packet+packet.EthernetSize)) / float64(t.Rate) * float64(time.Second))
	if t.On > 0 {
		at += at / t.On * t.Off
	}
	return t.Start + at
}

// Judges reports whether the fate of what began at a time counts. It leaves out the
// warm-up, and the last tenth, when things have no fair chance to end.
func (c *Cell) Judges(began time.Duration) bool {
	return began >= c.Warmup && began < c.Duration-(c.Duration-c.Warmup)/10
}

// BulkFlows returns the number of bulk flows, in both directions.
func (c *Cell) BulkFlows() (flows int) {
	for _, t := range c.Traffic {
		flows += t.Flows
	}
	return flows
}
