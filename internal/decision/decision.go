// Package decision is the packet path's half of each algorithm: RED, CoDel, PIE
// and COBALT. It never sees a packet. Callers pass lengths and times, and get
// verdicts back.
//
// Each algorithm is a [Manager], which any number of queues share, and keeps a small
// [State] for each queue. Package aqm has the parameters and the curves, and wraps
// these types for other programs.
package decision

import (
	"time"
	"unsafe"
)

// Manager is a queue management algorithm, compiled for the queues of one goroutine.
// A queue is a port's, a circuit's or a flow's; the algorithm need not know which.
type Manager interface {
	// Arrive gives the verdict on a packet that is about to join a queue.
	Arrive(s *State, q *Queue) Verdict
	// Depart gives the verdict on a packet that has just been taken off a queue.
	Depart(s *State, q *Queue) Verdict
	// Emptied says that it was a queue's turn, and it had no packet.
	Emptied(s *State, now time.Duration)
	// Overflowed says that a queue has lost a packet to the limit.
	Overflowed(s *State, now time.Duration)
}

// State is what a Manager remembers of one queue. A new queue's is zero.
type State [3]uint64

// as views a State as an algorithm's own type, which must fit it.
func as[T REDState | CoDelState | PIEState | cobaltState | curveChoice](s *State) *T {
	return (*T)(unsafe.Pointer(s))
}

// ShareShift is the number of fraction bits in Queue.InverseShare.
const ShareShift = 8

// Queue describes a queue, and the packet that joins or leaves it.
type Queue struct {
	Now            time.Duration
	Length         int  // of the packet, in bytes
	Markable       bool // a Signal would mark the packet, and not drop it
	Packets, Bytes int  // waiting in this queue, without the packet
	LinkBytes      int  // waiting in all the queues of the port or circuit

	// Only for Arrive.
	Idle bool // nothing has arrived since Emptied
	// InverseShare is the rate that the algorithm was compiled for over the rate that
	// this queue gets while it has packets, times 256.
	InverseShare int64

	// Only for Depart.
	Sojourn   time.Duration // how long the packet waited
	BulkFlows int           // the flows that have built a queue

	Random Random
	// Link is a state that the queues of the port or circuit share, or nil.
	Link *State
}

// Verdict is the fate of one packet.
type Verdict uint8

// The verdicts on one packet.
const (
	Pass   Verdict = iota
	Signal         // marked if it can be, and otherwise dropped early
	Early          // dropped early, even if it could be marked
	Forced         // dropped because RED's average is past the curve's upper end
	// SignalOldest, only from Arrive, lets the packet in and is a Signal on the one that has
	// waited longest in its queue. The sender then hears of it sooner, by the queue's delay.
	SignalOldest
)

// Needs says what a Manager has to be told. It is spared the other calls.
type Needs uint8

// The needs.
const (
	Arrivals Needs = 1 << iota
	Departures
	LightLoad // packets that would leave at once must not bypass it
	LinkState // Queue.Link
)

// NeedsOf returns what a manager's Needs method says. One without it is told everything.
func NeedsOf(m Manager) Needs {
	if sparing, ok := m.(interface{ Needs() Needs }); ok {
		return sparing.Needs()
	}
	return Arrivals | Departures | LightLoad | LinkState
}

// Passive is the Manager that passes every packet. Others embed it for the calls that
// they ignore.
type Passive struct{}

// Arrive implements Manager.
func (Passive) Arrive(*State, *Queue) Verdict { return Pass }

// Depart implements Manager.
func (Passive) Depart(*State, *Queue) Verdict { return Pass }

// Emptied implements Manager.
func (Passive) Emptied(*State, time.Duration) {}

// Overflowed implements Manager.
func (Passive) Overflowed(*State, time.Duration) {}

// DropTail leaves a queue to its limit.
type DropTail struct{ Passive }

// Needs implements the method that NeedsOf asks.
func (DropTail) Needs() Needs { return 0 }

// fullFrame is an Ethernet frame at the usual MTU.
const fullFrame = 1514
