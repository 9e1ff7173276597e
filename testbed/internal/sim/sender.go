package sim

import (
	"math"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

// sender is the end of a connection that sends data. This file has its sending, and
// recovery.go its answer to ACKs and timeouts.
type sender struct {
	*Network
	scoreboard
	recovery
	stack      stack
	congestion congestion
	path       *path
	ecn        bool

	size, mss, total int // the bytes to send, those in a segment, and the segments
	stopAt           time.Duration
	done             func() // if not nil, is called when all is acknowledged
	open, closed     bool
	syns, resent     int

	window, threshold int // in segments
	credit            int // towards the window's next segment
	rtt               roundTrips

	pacingRate float64 // segments a second; 0 for no pacing
	nextSend   time.Duration
	paced      timer

	accessRate aqm.Rate
	outbox     ring[departure] // between the socket and the router
	leaves     timer
	lastLeaves time.Duration
}

type departure struct {
	at time.Duration
	packet
}

func newSender(n *Network, t scenario.Traffic, size int) *sender {
	s := &sender{
		Network: n, stack: stackOf(n.cell.Hosts), congestion: congestions[t.Congestion](), ecn: t.ECN,
		size: size, mss: t.Packet - tcpHeaders, stopAt: math.MaxInt64, threshold: math.MaxInt,
	}
	s.total, s.window = (size-1)/s.mss+1, s.stack.initialWindow
	s.stack.maxSegments = min(s.stack.maxSegments, s.stack.maxBytes/s.mss)
	if t.Kind == scenario.TCP {
		s.accessRate = n.cell.Hosts.AccessRate
	}
	s.alarm.fire, s.paced.fire, s.leaves.fire = s.ring, s.sendAllowed, s.depart
	return s
}

func (s *sender) payload(number int) int { return min(s.mss, s.size-number*s.mss) }

func (s *sender) sendSYN() {
	const evenlySpaced = 4 // Linux backs off only after so many
	s.emit(packet{length: synLength, syn: true})
	backoff := s.syns
	if s.stack.linux {
		backoff = max(s.syns-evenlySpaced, 0)
	}
	s.syns++
	s.setAlarm(synAlarm, s.now+min(s.stack.synTimeout<<min(backoff, 8), maxRTO))
}

func (s *sender) close() {
	s.open, s.closed = false, true
	s.stop(&s.alarm)
	s.stop(&s.paced)
}

// burst returns how many segments a paced flow sends together: about a millisecond's.
func (s *sender) burst() int {
	if s.pacingRate*float64(8*s.mss) < 1.2e6 {
		return 1
	}
	return min(max(int(s.pacingRate/1024), 2), (64<<10)/s.mss)
}

// next returns the segment to send: one that was lost, or else a new one.
func (s *sender) next() (number int, ok bool) {
	if number, ok = s.nextLost(); ok {
		return number, true
	}
	return s.segments.end, s.hasNew()
}

func (s *sender) hasNew() bool {
	return s.segments.end < s.total && s.segments.len() < s.stack.maxSegments
}

// sendAllowed sends what the window and the pacing allow.
func (s *sender) sendAllowed() {
	room := s.window - s.inFlight()
	if s.pacingRate > 0 && room > 0 {
		if s.now < s.nextSend {
			s.set(&s.paced, s.nextSend)
			return
		}
		room = min(room, s.burst())
	}
	sent, fresh := 0, 0
	for ; sent < room; sent++ {
		number, ok := s.next()
		if !ok {
			break
		}
		if number == s.segments.end {
			fresh++
		}
		s.transmit(number)
	}
	if fresh > 1 { // they were one long packet to Linux, which sets PSH on such
		s.outbox.at(s.outbox.end - 1).push = true
	}
	if fresh > 0 && s.alarmKind != reorderAlarm || sent > 0 && !s.alarm.isSet() {
		s.armTimeout(!s.alarm.isSet())
	}
	if s.pacingRate > 0 && sent > 0 {
		gap := time.Duration(float64(sent) / s.pacingRate * float64(time.Second))
		s.nextSend = s.now + gap - min(gap/2, s.now-s.nextSend) // lateness is made good, in part
		if s.inFlight() < s.window {
			s.set(&s.paced, s.nextSend)
		}
	}
}

func (s *sender) transmit(number int) {
	fresh := number == s.segments.end
	s.noteSent(s.now, number)
	s.sentInReduction++
	if !fresh {
		s.noteResent(number)
	}
	s.emit(packet{length: ethernetHeader + tcpHeaders + s.payload(number), number: number, ect: s.ecn && fresh, cwr: s.sendCWR && fresh})
	s.sendCWR = s.sendCWR && !fresh
}

// emit gives a packet to the host, which is a little late with it, and to the access link.
func (s *sender) emit(k packet) {
	k.path, k.stamp = s.path, s.now
	if s.outbox.len() == 0 {
		s.lastLeaves = s.now + s.jitter()
	}
	if s.accessRate > 0 {
		s.lastLeaves += time.Duration(8*k.length) * time.Second / time.Duration(s.accessRate)
	}
	s.outbox.push(departure{s.lastLeaves, k})
	if !s.leaves.isSet() {
		s.set(&s.leaves, s.lastLeaves)
	}
}

func (s *sender) depart() {
	for s.outbox.len() > 0 {
		if at := s.outbox.at(s.outbox.first).at; at > s.now {
			s.set(&s.leaves, at)
			return
		}
		s.path.port.enqueue(&s.outbox.pop().packet)
	}
}
