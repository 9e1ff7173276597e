package qdisc

import (
	"time"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// A rate is measured over epochs of 2^30 ns, which is about a second.
const (
	epochShift = 30
	epoch      = time.Duration(1) << epochShift
)

// Usage finds who has lately sent the most through one leaf. It has a few entries for each
// key to choose among, and a new key takes the one that has sent least.
type Usage struct {
	entries [2048]usage
	latest  time.Duration // when anything was last counted
}

type usage struct {
	key             flowKey       // never 0 once it is used
	epoch           time.Duration // the number of the epoch that current counts
	current, before int           // bytes in that epoch and in the one before
	tuple           packet.Tuple
	set             uint32 // of the flow table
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

// count adds bytes to a key's entry, and returns that.
func (t *Usage) count(now time.Duration, key flowKey, bytes int) *usage {
	const choices = 4
	set := t.entries[uint32(key)%uint32(len(t.entries))&^(choices-1):][:choices]
	u := &set[0]
	for i := 1; i < choices && u.key != key; i++ {
		if set[i].key == key || set[i].recent(now) < u.recent(now) {
			u = &set[i]
		}
	}
	if u.key != key {
		*u = usage{key: key}
	}
	if present := now >> epochShift; present != u.epoch {
		if u.before = 0; present == u.epoch+1 {
			u.before = u.current
		}
		u.epoch, u.current = present, 0
	}
	u.current += bytes
	t.latest = now
	return u
}

// CountAddress credits bytes to an address of 4 or 16 bytes, or with none to what is not IP.
func (t *Usage) CountAddress(now time.Duration, address []byte, bytes int) {
	tuple := packet.NewTuple(address, address, 0, 0, 0)
	t.count(now, flowKey(tuple.Hash(0)|1<<63), bytes).tuple = tuple
}

// CountFlow credits bytes to the flow of a parsed frame, if its leaf isolates flows. A host
// is known by the outer header of a tunnel, and a flow by the inner.
func (l *Leaves) CountFlow(t *Usage, now time.Duration, id LeafID, f frame.Frame, bytes int) {
	p := l.Profiles[l.Lines[id].Profile]
	if p.depth < packet.Flow {
		return
	}
	key, set := l.locate(id, p, l.memory.Meta(f))
	u := t.count(now, key, bytes)
	ip := packet.Parsed(l.memory, f)
	if u.set = set; p.depth == packet.Hosts { // behind NAT the sender is the inside address
		u.tuple = packet.NewTuple(packet.Sender(l.memory, f), ip.Destination(), 0, 0, 0)
	} else {
		u.tuple = ip.Innermost().Tuple()
	}
}

// EachAddress visits what CountAddress has counted lately.
func (t *Usage) EachAddress(now time.Duration, visit func(p Party, bitsPerSecond float64)) {
	t.each(now, false, func(_ *usage, p Party, bytes int) { visit(p, 8*float64(bytes)/epoch.Seconds()) })
}

// each visits whom each entry that has sent lately is credited to: its flow, or its two hosts.
func (t *Usage) each(now time.Duration, byHost bool, visit func(u *usage, p Party, bytes int)) {
	for i := range t.entries {
		u := &t.entries[i]
		if u.key == 0 {
			continue
		}
		switch bytes, source, destination := u.recent(now), u.tuple.Source(), u.tuple.Destination(); {
		case bytes == 0:
		case byHost && source.IsValid():
			visit(u, Party{Source: source}, bytes)
			visit(u, Party{Destination: destination}, bytes)
		default:
			visit(u, Party{source, destination, u.tuple.SourcePort, u.tuple.DestinationPort, u.tuple.Protocol}, bytes)
		}
	}
}

// Ranker is the room that Rank needs, to add up each host's bytes.
type Ranker struct{ sums [8192]countEntry }

// Rank offers a leaf's flows or hosts to busiest, from what CountFlow has counted.
func (l *Leaves) Rank(t *Usage, room *Ranker, now time.Duration, id LeafID, busiest *Ranking) {
	p := l.Profiles[l.Lines[id].Profile]
	if p.depth < packet.Flow || now-t.latest >= 2*epoch {
		return
	}
	sums, byHost := countMap{entries: room.sums[:]}, p.depth == packet.Hosts
	sums.use(len(room.sums), 0)
	if byHost {
		t.each(now, true, func(_ *usage, p Party, bytes int) { sums.add(hostKey(p), bytes) })
	}
	t.each(now, byHost, func(_ *usage, p Party, bytes int) {
		if byHost { // a host's first flow takes its whole sum out
			bytes = sums.get(hostKey(p))
			sums.add(hostKey(p), -bytes)
		}
		if bytes > 0 {
			busiest.offer(p, bytes)
		}
	})
	t.each(now, byHost, func(u *usage, p Party, _ int) {
		if talker := busiest.find(p); talker != nil {
			talker.Flows++
			talker.Queued += int(l.flows[l.lookUp(u.key, u.set)].packets)
		}
	})
}

// hostKey tells hosts apart in a countMap.
func hostKey(p Party) uint64 {
	side, address := uint64(0), p.Source.As16()
	if !p.Source.IsValid() {
		side, address = 1, p.Destination.As16()
	}
	return side<<32 | uint64(packet.HostID(address[:]))
}
