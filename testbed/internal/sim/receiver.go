package sim

import "time"

// quickACKs is how many segments Linux acknowledges at once when a flow starts or resumes.
const quickACKs = 16

// receiver is the end of a connection that sends ACKs.
type receiver struct {
	*clock
	peer      *sender // for what a handshake would tell, and the reports
	path      *path
	delivered *int64

	have     ring[bool] // from the next segment that is wanted, to the highest that came
	unacked  int
	echo     time.Duration
	quick    int // ACKs that will not be delayed
	ece      bool
	delay    time.Duration
	lastData time.Duration
	delayed  timer
}

func (r *receiver) pair(s *sender) {
	r.clock, r.peer, r.delay = &s.clock, s, s.stack.ackDelay
	if s.stack.linux {
		r.quick = quickACKs
	}
	r.delayed.fire = func() {
		if s.stack.linux {
			r.delay = min(2*r.delay, s.stack.minRTO)
		}
		r.acknowledge()
	}
}

func (r *receiver) receive(k *packet) {
	if k.syn {
		r.path.port.enqueue(&packet{path: r.path, length: synLength, syn: true, stamp: k.stamp})
		return
	}
	inTurn := k.number == r.have.first && r.have.len() == 0
	if r.unacked == 0 && k.number == r.have.first {
		r.echo = k.stamp
	}
	duplicate := r.store(k.number)
	r.ece = r.ece && !k.cwr
	if r.peer.stack.linux {
		r.adapt(k, duplicate)
	}
	r.ece = r.ece || k.ce
	r.unacked++
	last := r.have.first == r.peer.total
	if !inTurn || last || r.unacked > 1 || r.quick > 0 || r.delay == 0 || r.peer.stack.linux && (k.cwr || k.push) {
		r.acknowledge()
	} else {
		r.set(&r.delayed, r.now+min(r.delay, max(r.peer.rtt.least, r.peer.stack.ackDelay)))
	}
}

// store notes a segment, and delivers what is then in order.
func (r *receiver) store(number int) (duplicate bool) {
	for r.have.end <= number {
		r.have.push(false)
	}
	duplicate = number < r.have.first || *r.have.at(number)
	if r.peer.stack.sack && (duplicate || number > r.have.first) {
		r.peer.reports.push(report{number, duplicate})
	}
	if !duplicate {
		*r.have.at(number) = true
	}
	for ; r.have.len() > 0 && *r.have.at(r.have.first); r.have.first++ {
		*r.delivered += int64(r.peer.payload(r.have.first))
	}
	return duplicate
}

// adapt lets the delay follow the gaps between segments, and hurries the ACKs when the sender seems to be in trouble.
func (r *receiver) adapt(k *packet, duplicate bool) {
	gap, least := r.now-r.lastData, r.peer.stack.ackDelay
	r.lastData = r.now
	switch {
	case duplicate || gap > r.peer.stack.minRTO+r.peer.rtt.least:
		r.quick, r.delay = quickACKs, least
	case r.peer.ecn && (!k.ect || k.ce && !r.ece):
		r.quick, r.delay = max(r.quick, 2), least
	case gap < r.delay:
		r.delay = min(r.delay/2+max(gap, least/2), r.peer.stack.minRTO)
	}
}

func (r *receiver) acknowledge() {
	r.stop(&r.delayed)
	r.unacked, r.quick = 0, max(r.quick-1, 0)
	k := packet{path: r.path, length: ethernetHeader + tcpHeaders, number: r.have.first, stamp: r.echo, reports: r.peer.reports.end, ece: r.ece}
	if r.peer.stack.sack && r.have.len() > 0 {
		k.sack, k.length = true, k.length+sackOption
	}
	r.path.port.enqueue(&k)
}
