// Package trace reads Mahimahi's packet-delivery traces. Each line is a time in
// milliseconds at which the link has one opportunity to deliver, and the trace
// repeats at its last time.
package trace

import (
	"slices"
	"sort"
	"time"
)

const (
	// OpportunityBytes is what one line lets pass.
	OpportunityBytes = 1504
	// PacketOverhead is what a packet costs besides its IP length.
	PacketOverhead = 4
)

// Trace never changes once it is read.
type Trace struct {
	name  string
	steps []step // at least one, and the last is after 0
}

// step is a millisecond that has opportunities.
type step struct {
	millis uint32
	total  uint32 // the opportunities up to and including this step's
}

// Name returns what Read was given, as an absolute path if it is a file.
func (t *Trace) Name() string { return t.name }

// Equal reports whether two traces have the same lines.
func (t *Trace) Equal(other *Trace) bool { return slices.Equal(t.steps, other.steps) }

func (t *Trace) last() step { return t.steps[len(t.steps)-1] }

// MeanRate returns the bits a second that the trace carries in full-sized IP packets.
func (t *Trace) MeanRate() int64 {
	return int64(t.last().total) * (OpportunityBytes - PacketOverhead) * 8 * 1000 / int64(t.last().millis)
}

// Count returns the opportunities from the start up to and including a time.
func (t *Trace) Count(at time.Duration) int64 {
	if at < 0 {
		return 0
	}
	period := int64(t.last().millis)
	count, within := at.Milliseconds()/period*int64(t.last().total), uint32(at.Milliseconds()%period)
	if after := sort.Search(len(t.steps), func(i int) bool { return t.steps[i].millis > within }); after > 0 {
		count += int64(t.steps[after-1].total)
	}
	return count
}

// Time returns when the nth opportunity comes, counting from 1.
func (t *Trace) Time(n int64) time.Duration {
	total := int64(t.last().total)
	rounds, before := (n-1)/total, uint32((n-1)%total)
	i := sort.Search(len(t.steps), func(i int) bool { return t.steps[i].total > before })
	return time.Duration(rounds*int64(t.last().millis)+int64(t.steps[i].millis)) * time.Millisecond
}

// Peak returns the most opportunities within any span of time.
func (t *Trace) Peak(span time.Duration) (most int64) {
	before := int64(0)
	for _, s := range t.steps {
		most = max(most, t.Count(time.Duration(s.millis)*time.Millisecond+span)-before)
		before = int64(s.total)
	}
	return most
}

// add appends an opportunity, no earlier than the last.
func (t *Trace) add(millis uint32) {
	switch n := len(t.steps); {
	case n == 0:
		t.steps = []step{{millis, 1}}
	case t.last().millis == millis:
		t.steps[n-1].total++
	default:
		t.steps = append(t.steps, step{millis, t.last().total + 1})
	}
}
