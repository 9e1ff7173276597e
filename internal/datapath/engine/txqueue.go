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

	given   uint64
	retired drop.Counts // of those, the packets lost other than in the present transmitter
}

// connect takes one of a device's transmitters, or nil.
func (q *txQueue) connect(out port.Transmitter, d port.Device) {
	if q.out != nil && q.out != out {
		unsent, refused := q.out.Outcome()
		q.retired.LinkDown += unsent
		q.retired.Device += refused
	}
	q.out, q.up, q.perByte, q.perPacket = out, out != nil && !d.Down, 0, 0
	if d.Speed > 0 {
		// The queues share the link. It is taken to be 1% slow, or one that is a
		// little under its speed would slowly fill its rings.
		q.perByte = 1.01 * 8e9 / float64(d.Speed) * float64(len(d.Transmitters))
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
	q.given += uint64(len(batch))
	q.out.Transmit(batch, cache)
}

// discard drops packets that were for the queue while its link is down.
func (q *txQueue) discard(batch []frame.Frame, cache *frame.Cache) {
	q.given += uint64(len(batch))
	q.retired.LinkDown += uint64(len(batch))
	cache.Free(batch)
}

// outcome counts the packets that the driver has taken, and those that were lost.
func (q *txQueue) outcome() (sent uint64, lost drop.Counts) {
	var unsent, refused uint64
	if q.out != nil {
		unsent, refused = q.out.Outcome()
	}
	lost = q.retired
	lost.Device += refused
	return q.given - unsent - lost.Total(), lost
}
