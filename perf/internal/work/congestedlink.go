package work

import (
	"encoding/binary"
	"math"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	forever = time.Duration(math.MaxInt64)

	// arriving packets are received at once, and the link then takes leaving more.
	arriving, leaving = 240, 192
	// mostCredit bounds what the link makes good of the room that a worker left unused.
	mostCredit = 4 * forward.MaxBatch
	// mostLead is how many packets one receive queue may be ahead of another. Queues of one
	// NIC fill at one rate, so a worker that has less to do gets no more packets.
	mostLead = 16 * arriving
)

// congestedLink stands in for two NICs: one always has packets, and the other takes four for
// each five. It holds the workers between turns, with their clock stopped, so that several
// engines can take short turns on one CPU and keep their queues as they were.
type congestedLink struct {
	queues []*congestedQueue
	hosts  []hostRecord // nil unless there is an audit
	parked chan struct{}
	tcp    bool

	origin   time.Time
	stopped  time.Duration // when the last turn ended
	skipped  atomic.Int64  // the time between turns
	deadline atomic.Int64  // of this turn

	// perArrival is the nanoseconds between two packets in virtual time, where the link takes
	// all that it is given. It is 0 on the real clock.
	perArrival float64

	reordered atomic.Uint64
}

// hostRecord is what an audit keeps for one host.
type hostRecord struct {
	packets  atomic.Uint32
	sequence [flowsPerCircuit]atomic.Uint32 // of each flow's latest packet
}

// congestedQueue is one worker's receive queue and its transmit queue.
type congestedQueue struct {
	_ cacheline.Pad
	traffic
	link   *congestedLink
	before *congestedQueue // in a circle of them all
	memory frame.Base
	resume chan struct{}
	credit int
	sent   int

	_        cacheline.Pad
	received atomic.Int64
	_        cacheline.Pad
}

// newCongestedLink spreads each host's flows over the queues, as receive-side scaling does.
func newCongestedLink(memory frame.Base, hosts, flowsEach, queues int) *congestedLink {
	l, round := &congestedLink{origin: time.Now(), parked: make(chan struct{}, queues)}, Round(hosts)
	for i := range queues {
		t := traffic{round: round, next: i * len(round) / queues, draw: uint64(i), firstFlow: byte(i), flowMask: byte((flowsEach - 1) &^ (queues - 1))}
		l.queues = append(l.queues, &congestedQueue{traffic: t, link: l, memory: memory, resume: make(chan struct{})})
	}
	for i, q := range l.queues {
		q.before = l.queues[(i+queues-1)%queues]
	}
	l.deadline.Store(int64(forever))
	return l
}

// now is the real clock, without the time between turns.
func (l *congestedLink) now() time.Duration {
	return time.Since(l.origin) - time.Duration(l.skipped.Load())
}

func (l *congestedLink) virtualNow() time.Duration {
	return time.Duration(float64(l.received()) * l.perArrival)
}

func (l *congestedLink) received() (packets int64) {
	for _, q := range l.queues {
		packets += q.received.Load()
	}
	return packets
}

// release lets the workers run until a time.
func (l *congestedLink) release(until time.Duration) {
	l.deadline.Store(int64(until))
	l.skipped.Add(int64(l.now() - l.stopped))
	for _, q := range l.queues {
		q.resume <- struct{}{}
	}
}

// wait returns when the workers have reached the deadline, and are held.
func (l *congestedLink) wait() {
	for range l.queues {
		<-l.parked
	}
	l.stopped = l.now()
}

// hold stops the workers now.
func (l *congestedLink) hold() {
	l.deadline.Store(0)
	l.wait()
}

// run gives the workers a turn, and returns how many packets they sent and how long it took.
func (l *congestedLink) run(over time.Duration) (sent int, took time.Duration) {
	start := l.stopped
	for _, q := range l.queues {
		q.sent = 0
	}
	l.release(start + over)
	l.wait()
	for _, q := range l.queues {
		sent += q.sent
	}
	return sent, l.stopped - start
}

func (q *congestedQueue) Receive(batch []frame.Frame, cache *frame.Cache) int {
	if l := q.link; int64(l.now()) >= l.deadline.Load() {
		l.parked <- struct{}{}
		<-q.resume
	}
	if q.received.Load()-q.before.received.Load() > mostLead {
		return 0
	}
	batch = batch[:cache.Take(batch[:arriving])]
	if q.fill(q.memory, batch); q.link.tcp {
		makeTCP(q.memory, batch)
	}
	q.received.Add(int64(len(batch)))
	if q.credit = min(q.credit+leaving, mostCredit); q.link.perArrival > 0 {
		q.credit = mostCredit
	}
	return len(batch)
}

func (q *congestedQueue) Transmit(batch []frame.Frame, cache *frame.Cache) {
	if q.link.hosts != nil {
		q.audit(batch)
	}
	q.credit, q.sent = q.credit-len(batch), q.sent+len(batch)
	cache.Free(batch)
}

// audit reads all the frames before it counts any, so that their cache misses overlap.
func (q *congestedQueue) audit(batch []frame.Frame) {
	var seen [forward.MaxBatch]struct{ host, flow, sequence uint32 }
	for i, f := range batch {
		h, s := q.memory.Head(f), &seen[i]
		s.host, s.flow, s.sequence = binary.BigEndian.Uint32(h[hostAt:])-firstHost, uint32(h[flowAt]), binary.LittleEndian.Uint32(h[sequenceAt:])
	}
	for _, s := range seen[:len(batch)] {
		record := &q.link.hosts[s.host]
		if record.packets.Add(1); record.sequence[s.flow].Swap(s.sequence) >= s.sequence {
			q.link.reordered.Add(1)
		}
	}
}

func (q *congestedQueue) Room(*frame.Cache) (room, inFlight int) { return q.credit, 0 }
func (*congestedQueue) FD() int                                  { return -1 }
func (*congestedQueue) Pending() bool                            { return false }
func (*congestedQueue) Outcome() (unsent, refused uint64)        { return 0, 0 }
