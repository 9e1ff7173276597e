package shaper

import (
	"time"

	"github.com/weir-router/weir/internal/trace"
)

const (
	perOpportunity = trace.OpportunityBytes * perByte
	// mostOpportunities keeps the credit within its type.
	mostOpportunities = 1 << 19
	// shut is the credit of a traced bucket between opportunities. It is the least of
	// debts, so that nothing leaves until the next one.
	shut = -1
)

// schedule fills a bucket from a trace, in place of a steady rate.
type schedule struct {
	*trace.Trace
	start   time.Duration
	catchUp time.Duration
}

// fillByTrace adds the opportunities since the last call. Those that found no packet
// waiting are lost, and so are those older than the catch-up time.
func (b *Bucket) fillByTrace(now time.Duration, busy bool) {
	s := b.schedule
	total := s.Count(now - s.start)
	since := func(then time.Duration) int64 {
		return min(total-s.Count(then-s.start), mostOpportunities) * perOpportunity
	}
	earned, most := since(b.at), int64(shut)
	if busy {
		most += since(now - s.catchUp)
	}
	b.credit, b.at = min(b.credit, most-earned)+earned, now
}

// opensByTrace returns the time of the opportunity that repays the debt.
func (b *Bucket) opensByTrace() time.Duration {
	s, needed := b.schedule, (perOpportunity-1-b.credit)/perOpportunity
	return s.start + s.Time(s.Count(b.at-s.start)+needed)
}

// inherit keeps old's place in the same trace, and starts another trace now.
func (s *schedule) inherit(now time.Duration, old *schedule) {
	s.start = now
	if old != nil && old.Equal(s.Trace) {
		s.start = old.start
	}
}
