package qdisc

import "net/netip"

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
