package punt

import (
	"hash/maphash"
	"time"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet"
)

// limit is a policer's rate and burst, in packets.
type limit struct{ perSecond, burst float64 }

// policer is a token bucket, kept as the tokens that are missing from it.
type policer struct {
	missing float64
	at      time.Duration
}

func (p *policer) allow(now time.Duration, l limit) bool {
	p.missing = max(min(p.missing, l.burst)-(now-p.at).Seconds()*l.perSecond, 0)
	p.at = now
	if p.missing+1 > l.burst {
		return false
	}
	p.missing++
	return true
}

// policers are one worker's: one for each port and kind, and ahead of the one for
// unresolved neighbours, one for each recent destination. So traffic to an
// absent host does not keep the hosts beside it from being resolved.
type policers struct {
	perKind, perDestination limit

	byPort        [][kinds - unpoliced]policer
	byDestination [256]struct {
		hash uint64
		policer
	}
	seed maphash.Seed
}

func newPolicers(ports int) *policers {
	return &policers{byPort: make([][kinds - unpoliced]policer, ports), seed: maphash.MakeSeed()}
}

func (p *policers) set(pps float64) {
	p.perKind = limit{pps, pps/10 + 16}
	p.perDestination = limit{pps / 100, p.perKind.burst / 2}
}

func (p *policers) allow(now time.Duration, d forward.Decision, headers []byte) bool {
	if d.Action() == forward.PuntUnresolved {
		hash := maphash.Bytes(p.seed, packet.FindIP(headers).Destination())
		slot := &p.byDestination[hash%uint64(len(p.byDestination))]
		if slot.hash != hash { // a newcomer starts with a full bucket
			slot.hash, slot.policer = hash, policer{}
		}
		if !slot.allow(now, p.perDestination) {
			return false
		}
	}
	return p.byPort[d.Port()][d.Action()-forward.PuntUnresolved].allow(now, p.perKind)
}
