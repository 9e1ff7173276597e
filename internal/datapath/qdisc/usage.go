package qdisc

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
)

// A flow's rate is measured over epochs of 2^30 ns, which is about a second.
const (
	epochShift = 30
	epoch      = time.Duration(1) << epochShift
)

// usage is what a queue has sent lately, and for whom.
type usage struct {
	epoch           time.Duration // the number of the epoch that current counts
	current, before int           // bytes in that epoch and in the one before
	hosts           uint64        // of its last packet
	tuple           packet.Tuple  // of the flow that claimed the queue
}

// recent estimates the bytes sent in the last epoch's length of time.
func (u *usage) recent(now time.Duration) int {
	remaining := 1 - float64(now%epoch)/float64(epoch)
	switch now>>epochShift - u.epoch {
	case 0:
		return u.current + int(float64(u.before)*remaining)
	case 1:
		return int(float64(u.current) * remaining)
	}
	return 0
}

type usageTable struct {
	flows  []usage
	latest time.Duration // when any queue last sent
	byHost bool
	sums   tally // where Rank adds up each host's bytes
}

func newUsageTable(flows int, c Config) usageTable {
	t := usageTable{flows: make([]usage, flows), byHost: c.Isolation() == aqm.IsolateHosts}
	if t.byHost {
		t.sums = newTally(2*flows, c.Seed)
	}
	return t
}

// claim gives queue i to ip's flow. A host is known by the outer header of a
// tunnel, and a flow by the inner.
func (t *usageTable) claim(i int, ip packet.IP) {
	if !t.byHost {
		ip = ip.Innermost()
	}
	t.flows[i] = usage{tuple: ip.Tuple()}
}

func (t *usageTable) sent(now time.Duration, i, bytes int, hosts uint64) {
	u := &t.flows[i]
	if present := now >> epochShift; present != u.epoch {
		u.before = 0
		if present == u.epoch+1 {
			u.before = u.current
		}
		u.epoch, u.current = present, 0
	}
	t.latest = now
	u.current += bytes
	u.hosts = hosts
}

// Party is a flow, or a host. A host has only its Source or only its Destination.
// The zero value stands for packets that are not IP.
type Party struct {
	Source, Destination         netip.Addr
	SourcePort, DestinationPort uint16
	Protocol                    uint8
}

// Talker is a party's use of a port.
type Talker struct {
	Party
	BitsPerSecond float64 // over about the last second
	Flows         int     // those that sent in that time
	Queued        int     // packets
}

// Ranking is the talkers with the highest rates, from the highest down.
type Ranking struct {
	top [8]Talker
	n   int
}

// All returns the talkers.
func (r *Ranking) All() []Talker { return r.top[:r.n] }

func (r *Ranking) find(p Party) *Talker {
	for i := range r.n {
		if r.top[i].Party == p {
			return &r.top[i]
		}
	}
	return nil
}

// offer adds recent bytes to a party's rate, if it is ranked or that ranks it.
func (r *Ranking) offer(p Party, bytes int) {
	rate := 8 * float64(bytes) / epoch.Seconds()
	switch known := r.find(p); {
	case known != nil:
		known.BitsPerSecond += rate
	case r.n < len(r.top) || rate > r.top[r.n-1].BitsPerSecond:
		r.n = min(r.n+1, len(r.top))
		r.top[r.n-1] = Talker{Party: p, BitsPerSecond: rate}
	}
	for i := r.n - 1; i > 0; i-- {
		if r.top[i].BitsPerSecond > r.top[i-1].BitsPerSecond {
			r.top[i], r.top[i-1] = r.top[i-1], r.top[i]
		}
	}
}

// parties returns whom a queue's traffic is credited to: its flow, or its two hosts.
func (t *usageTable) parties(u *usage) (parties [2]Party, n int) {
	source, destination := u.tuple.Source(), u.tuple.Destination()
	if !t.byHost || !source.IsValid() {
		return [2]Party{{source, destination, u.tuple.SourcePort, u.tuple.DestinationPort, u.tuple.Protocol}}, 1
	}
	if source.Is4() { // behind NAT this is the inside address
		var address [4]byte
		binary.BigEndian.PutUint32(address[:], uint32(u.hosts>>32))
		source = netip.AddrFrom4(address)
	}
	return [2]Party{{Source: source}, {Destination: destination}}, 2
}

// hostKey tells hosts apart in a tally.
func hostKey(p Party) uint64 {
	side, address := uint64(0), p.Source.As16()
	if !p.Source.IsValid() {
		side, address = 1, p.Destination.As16()
	}
	return side<<32 | uint64(packet.HostID(address[:]))
}

// eachRecent visits each party of each queue that has sent lately.
func (q *fair) eachRecent(now time.Duration, visit func(i int, p Party, bytes int)) {
	for i := range q.usage.flows {
		if bytes := q.usage.flows[i].recent(now); bytes > 0 {
			parties, n := q.usage.parties(&q.usage.flows[i])
			for _, p := range parties[:n] {
				visit(i, p, bytes)
			}
		}
	}
}

func (q *fair) Rank(now time.Duration, busiest *Ranking) {
	if q.isolation == aqm.IsolateNone || now-q.usage.latest >= 2*epoch {
		return
	}
	sums := &q.usage.sums
	if q.usage.byHost {
		q.eachRecent(now, func(_ int, p Party, bytes int) { sums.add(hostKey(p), bytes) })
	}
	q.eachRecent(now, func(_ int, p Party, bytes int) {
		if q.usage.byHost { // a host's first flow takes its whole sum out
			bytes = sums.get(hostKey(p))
			sums.add(hostKey(p), -bytes)
		}
		if bytes > 0 {
			busiest.offer(p, bytes)
		}
	})
	q.eachRecent(now, func(i int, p Party, _ int) {
		if t := busiest.find(p); t != nil {
			t.Flows++
			t.Queued += int(q.flows[i].packets)
		}
	})
}
