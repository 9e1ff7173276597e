package tree

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet"
)

// Rates are measured over the present epoch and the one before. An epoch is 2^29 ns,
// which is about half a second.
const epochShift = 29

func epochOf(now time.Duration) uint32 { return uint32(now >> epochShift) }

// window returns how long it is since the epoch before the present one began.
func window(now time.Duration) time.Duration {
	return max(min(now%(1<<epochShift)+1<<epochShift, now), 1)
}

// meter holds a class's totals as they were at the start of the last epoch in which it
// sent, and of the one before. So it is written once an epoch, and never while idle.
type meter struct{ last, before qdisc.Totals }

// turn must come before the first packet of an epoch is counted in sent.
func (m *meter) turn(last *uint32, epoch uint32, sent qdisc.Totals) {
	m.before, m.last, *last = m.start(*last, epoch, sent), sent, epoch
}

// start returns the totals at the start of the window.
func (m *meter) start(last, epoch uint32, sent qdisc.Totals) qdisc.Totals {
	switch epoch - last {
	case 0:
		return m.before
	case 1:
		return m.last
	}
	return sent
}

// talkers finds the busiest addresses of the default class. Each entry is a majority vote
// (Boyer and Moore) among the addresses that hash to it.
type talkers [512]talker

type talker struct {
	address netip.Addr // not valid for frames that are not IP
	votes   int
	epoch   uint32
	sent    qdisc.Totals
	meter
}

func (ts *talkers) count(now time.Duration, address netip.Addr, length int) {
	bytes, epoch := address.As16(), epochOf(now)
	t := &ts[packet.HostID(bytes[:])%uint32(len(ts))]
	if t.address != address {
		if t.votes -= length; t.votes > 0 && epoch-t.epoch < 2 {
			return
		}
		*t = talker{address: address, epoch: epoch}
	}
	if t.epoch != epoch {
		t.turn(&t.epoch, epoch, t.sent)
		t.votes /= 2 // so that one that has gone quiet soon gives way
	}
	t.votes += length
	t.sent.Bytes += uint64(length)
}

// Talker is an address of the default class, and what it has sent or received lately.
type Talker struct {
	Address       netip.Addr // not valid for frames that are not IP
	BitsPerSecond float64
}

// busiest returns all that are busy, from the busiest down.
func (ts *talkers) busiest(now time.Duration) (all []Talker) {
	for i := range ts {
		t := &ts[i]
		if bytes := t.sent.Bytes - t.start(t.epoch, epochOf(now), t.sent).Bytes; bytes > 0 {
			all = append(all, Talker{t.address, 8 * float64(bytes) / window(now).Seconds()})
		}
	}
	slices.SortFunc(all, func(a, b Talker) int { return cmp.Compare(b.BitsPerSecond, a.BitsPerSecond) })
	return all
}
