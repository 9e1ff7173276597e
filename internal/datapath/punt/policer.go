package punt

import (
	"hash/maphash"
	"time"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet"
)

// packetCost is what every packet is charged, in bytes, so that a token bucket
// counts packets. That resolves a thousandth of a packet a second, and keeps the
// burst at the greatest kernel_pps far inside the bucket's range.
const packetCost = 128

func newPolicer(pps, burst float64) shaper.Bucket {
	return shaper.New(shaper.Settings{Rate: max(int64(pps*8*packetCost), 1), Burst: int(burst * packetCost)}, nil)
}

func allow(b *shaper.Bucket, now time.Duration) bool {
	b.Fill(now, false)
	open := b.Open()
	if open {
		b.Pay(packetCost)
	}
	return open
}

// policers are one worker's: one for each port and kind, and ahead of the one for
// unresolved neighbours, one for each recent destination. So traffic to an
// absent host does not keep the hosts beside it from being resolved.
type policers struct {
	byPort        [][kinds - unpoliced]shaper.Bucket
	byDestination [256]struct {
		hash uint64
		shaper.Bucket
	}
	newDestination shaper.Bucket
	seed           maphash.Seed
}

func newPolicers(ports int) *policers {
	return &policers{byPort: make([][kinds - unpoliced]shaper.Bucket, ports), seed: maphash.MakeSeed()}
}

// set keeps each policer's credit. A debt is at most one packet, and is repaid at the new rate.
func (p *policers) set(now time.Duration, pps float64) {
	change := func(b *shaper.Bucket, to shaper.Bucket) {
		to.Inherit(now, b, false)
		*b = to
	}
	burst := pps/10 + 16
	for port := range p.byPort {
		for kind := range p.byPort[port] {
			change(&p.byPort[port][kind], newPolicer(pps, burst))
		}
	}
	p.newDestination = newPolicer(pps/100, burst/2)
	for i := range p.byDestination {
		change(&p.byDestination[i].Bucket, p.newDestination)
	}
}

func (p *policers) allow(now time.Duration, d forward.Decision, headers []byte) bool {
	if d.Action() == forward.PuntUnresolved {
		hash := maphash.Bytes(p.seed, packet.FindIP(headers).Destination())
		slot := &p.byDestination[hash%uint64(len(p.byDestination))]
		if slot.hash != hash {
			slot.hash, slot.Bucket = hash, p.newDestination
		}
		if !allow(&slot.Bucket, now) {
			return false
		}
	}
	return allow(&p.byPort[d.Port()][d.Action()-forward.PuntUnresolved], now)
}
