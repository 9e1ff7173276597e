package passive

import (
	"math/bits"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/subscriber"
)

const (
	probeCount = 1 << 15 // in each direction
	// probesEach is how many places one circuit can take, so that its scan starves no other.
	probesEach = 8

	// The probes of one place are this far apart, and up to 33 ms more. The part that
	// varies keeps them from always falling on a segment whose ACK is held for the next.
	dataSpacing  = 100 * time.Millisecond
	echoSpacing  = 10 * time.Millisecond // since it may take several to make a sample
	probeTimeout = 6 * time.Second

	// An answer is matched by its number, since NAT may have changed the subscriber's port.
	// These say how far past a probe a number can be and still be of the same connection.
	ackReach   = 1 << 19 // bytes that one ACK may cover
	echoReach  = 1 << 16 // ticks of a timestamp clock
	flightSize = 1 << 26 // bytes between a retransmission and the newest data
)

// Probes holds the packets whose answers are awaited. All the Watchers of a router
// share one, from any workers.
type Probes struct {
	seed  uint64
	pairs [2][probeCount]probePair // by the direction in which they left
}

type probePair struct{ sequence, timestamp probe }

// NewProbes returns an empty table.
func NewProbes() *Probes {
	p := &Probes{seed: rand.Uint64()}
	for d := range p.pairs {
		for i := 0; i < probeCount; i += 64 { // so that no worker takes a page fault
			p.pairs[d][i].sequence.word.Store(0)
		}
	}
	return p
}

func mix(x uint64) uint64 {
	high, low := bits.Mul64(x^0xa0761d6478bd642f, 0xe7037ed1a0b428db)
	return high ^ low
}

// spread gives neighbouring slots places that are far apart (Fibonacci hashing), among 2^n.
func spread(slot uint32, n int) uint32 { return slot * 0x9e3779b9 >> (32 - n) }

// find returns the place of a circuit's flows with one far end, and the tag that tells them from others there.
func (p *Probes) find(d subscriber.Direction, slot uint32, remote uint64) (_ *probePair, tag uint32) {
	hash := mix(p.seed ^ remote ^ uint64(slot)<<42)
	return &p.pairs[d&1][(spread(slot, bits.Len(probeCount-1))+uint32(hash>>32)%probesEach)%probeCount], uint32(hash)&^promptBit | usedBit
}

// probe is one packet that has left. The Watcher that saw it leave fills it, and the one
// that sees the answer empties it.
type probe struct {
	word atomic.Uint64 // the number awaited, above the tag; or 0
	left atomic.Int64  // when; written only while word is 0
}

const (
	usedBit   = 1
	promptBit = 2 // nothing gives the receiver a reason to delay its answer
)

// sample is a round trip. The zero value is none.
type sample struct {
	time   time.Duration
	prompt bool
	valid  bool
}

// launch awaits an answer with a number, unless the place is taken or was used a moment ago.
func (p *probe) launch(now, since, spacing time.Duration, tag, number uint32, prompt bool) {
	left := time.Duration(p.left.Load())
	if now-left < spacing+time.Duration(mix(uint64(left))>>39) || p.word.Load() != 0 && now-left < probeTimeout && left >= since {
		return
	}
	if prompt {
		tag |= promptBit
	}
	p.word.Store(0)
	p.left.Store(int64(now))
	p.word.Store(uint64(number)<<32 | uint64(tag))
}

// answer ends a probe if number is from it to less than reach past it. That gives a sample if it
// is less than near past it, and the probe left after since, so that no earlier answer was missed.
func (p *probe) answer(now, since time.Duration, tag, number, near, reach uint32) sample {
	word := p.word.Load()
	past := number - uint32(word>>32)
	if uint32(word)&^promptBit != tag || past >= reach {
		return sample{}
	}
	left := time.Duration(p.left.Load())
	if !p.word.CompareAndSwap(word, 0) || past >= near || left < since || now-left >= probeTimeout {
		return sample{}
	}
	// An ACK that covers more was sent for a later segment, which may have waited in our own queue.
	return sample{now - left, word&promptBit != 0 && past == 0, true}
}

// cancel ends a probe of data that comes after a sequence number.
func (p *probe) cancel(tag, sequence uint32) {
	if word := p.word.Load(); uint32(word)&^promptBit == tag && uint32(word>>32)-sequence < flightSize {
		p.word.CompareAndSwap(word, 0)
	}
}
