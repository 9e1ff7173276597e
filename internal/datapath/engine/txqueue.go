package engine

import (
	"time"

	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

// wireOverhead is a frame's check sequence, preamble and gap.
const wireOverhead = 24

// txQueue is a device's transmit queue, with a bound in time on what waits in
// the driver. AF_XDP bypasses Linux's byte queue limits, so without this a ring
// of full frames would be tens of milliseconds on a slow link.
//
// The backlog is the lesser of two estimates: by the link's speed, and by the
// packets that have not completed. The first is too high if a virtual device is
// faster than it says. The second is too high if a driver reports completions
// only when its ring is nearly full.
type txQueue struct {
	out port.Transmitter // nil if the port has no device
	up  bool

	perByte   float64 // nanoseconds on the wire; 0 for no bound
	perPacket float64 // the same for the longest frame
	backlog   float64 // nanoseconds, at the time below
	at        time.Duration

	retired drop.Counts // lost in earlier transmitters
}

func (q *txQueue) connect(d port.Device) {
	if q.out != nil && q.out != d.Transmitter {
		unsent, refused := q.out.Outcome()
		q.retired.LinkDown += unsent
		q.retired.Device += refused
	}
	q.out, q.up, q.perByte = d.Transmitter, d.Transmitter != nil && !d.Down, 0
	if d.Speed > 0 {
		// 1% slow, or a link a little under its speed would slowly fill its ring.
		q.perByte = 1.01 * 8e9 / float64(d.Speed)
		q.perPacket = q.perByte * float64(d.MTU+port.FrameOverhead+wireOverhead)
	}
}

func (q *txQueue) pending() bool { return q.up && q.out.Pending() }

// room returns how many packets transmit may be given now.
func (q *txQueue) room(now time.Duration, cache *frame.Cache) int {
	room, inFlight := q.out.Room(cache)
	if q.perByte == 0 {
		return room
	}
	q.backlog = min(max(q.backlog-float64(now-q.at), 0), float64(inFlight)*q.perPacket)
	q.at = now
	spare := float64(port.TransmitBacklog) - q.backlog
	if spare < 0 {
		return 0
	}
	return min(room, int(spare/q.perPacket)+1)
}

func (q *txQueue) transmit(batch []frame.Frame, cache *frame.Cache) {
	if q.perByte > 0 {
		q.backlog += q.perByte * float64(frame.TotalLen(batch)+len(batch)*wireOverhead)
	}
	q.out.Transmit(batch, cache)
}

// outcome counts the packets given to transmit that are still unsent, and those that were lost.
func (q *txQueue) outcome() (unsent uint64, lost drop.Counts) {
	lost = q.retired
	if q.out != nil {
		var refused uint64
		unsent, refused = q.out.Outcome()
		lost.Device += refused
	}
	return unsent, lost
}
