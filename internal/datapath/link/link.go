// Package link impairs packets on their way from the shaper to the delay line, as
// a real link would: it loses, corrupts, duplicates, reorders and jitters them.
package link

import (
	"math/bits"
	"math/rand/v2"
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// Counts says what was done to packets that were not lost.
type Counts struct{ Duplicated, Reordered, Corrupted uint64 }

// Env is what a port's link keeps through all its changes.
type Env struct {
	Queue  *qdisc.Env // takes the lost packets
	Editor Editor
	Counts
}

// chance is a probability, in units of 2^-53.
type chance uint64

const chanceBits = 53

func chanceOf(p float64) chance { return chance(p * (1 << chanceBits)) }

// Link belongs to its bottleneck's owner. It has random numbers of its own, so
// the AQM's draws are the same with it and without.
type Link struct {
	env *Env

	lossAfterPass, lossAfterLoss chance
	duplicate, reorder, corrupt  chance
	jitter                       time.Duration

	seed   uint64
	random rand.PCG
	losing bool // the last packet was lost
}

// New returns a link, or nil if there are no impairments. s must be resolved.
func New(s spec.Impairments, seed uint64, env *Env) *Link {
	if s == (spec.Impairments{}) {
		return nil
	}
	l := &Link{
		env: env, seed: seed, jitter: s.Jitter, lossAfterPass: chanceOf(s.Loss), lossAfterLoss: chanceOf(s.Loss),
		duplicate: chanceOf(s.Duplicate), reorder: chanceOf(s.Reorder), corrupt: chanceOf(s.Corrupt),
	}
	if s.LossBurst > 0 {
		// The simple Gilbert model. A run of losses ends with probability r = 1/burst,
		// and begins with p, where loss = p/(p+r).
		r := 1 / s.LossBurst
		l.lossAfterPass, l.lossAfterLoss = chanceOf(r*s.Loss/(1-s.Loss)), chanceOf(1-r)
	}
	l.random.Seed(seed, seed)
	return l
}

// Inherit goes on with old's random numbers, unless the seed has changed. Either may be nil.
func (l *Link) Inherit(old *Link) {
	if l != nil && old != nil && l.seed == old.seed {
		l.random, l.losing = old.random, old.losing
	}
}

func (l *Link) happens(c chance) bool { return c > 0 && chance(l.random.Uint64()>>(64-chanceBits)) < c }

func (l *Link) below(n uint64) uint64 {
	high, _ := bits.Mul64(l.random.Uint64(), n)
	return high
}

// Overshoot is how far a duplicate may take the delay line over its limit.
const Overshoot = 1

// Accepts returns how many frames Carry may be given, when the delay line and its
// own output have so much room.
func (l *Link) Accepts(inLine, inOutput int) int {
	if l.duplicate > 0 {
		inLine = (inLine + 1) / 2
	}
	if l.reorder > 0 {
		return min(inLine, inOutput)
	}
	return inLine
}

// Carry puts frames that have left the shaper in the delay line, stamped with the
// time from which their delay counts. Those that skip the line go to out, and it
// returns how many they are. The line is a FIFO, so jitter keeps the order.
func (l *Link) Carry(now time.Duration, frames []frame.Frame, line *qdisc.TimedRing, out []frame.Frame) (skipped int) {
	for i, f := range frames {
		loss := l.lossAfterPass
		if l.losing {
			loss = l.lossAfterLoss
		}
		l.losing = l.happens(loss)
		if l.losing {
			l.env.Queue.Drop(frames[i:i+1], drop.For.Loss)
			continue
		}
		twin, duplicated := frame.Frame(0), l.happens(l.duplicate)
		if duplicated {
			twin, duplicated = l.env.Editor.Copy(f)
		}
		if l.happens(l.corrupt) && f.Len() > packet.EthernetSize {
			l.env.Editor.Flip(f, 8*packet.EthernetSize+int(l.below(8*uint64(f.Len()-packet.EthernetSize))))
			l.env.Corrupted++
		}
		if l.happens(l.reorder) {
			out[skipped] = f
			skipped++
			l.env.Reordered++
		} else {
			line.Push(l.jittered(now), frames[i:i+1], f.Len())
		}
		if duplicated {
			frames[i] = twin
			line.Push(l.jittered(now), frames[i:i+1], twin.Len())
			l.env.Duplicated++
		}
	}
	return skipped
}

// jittered moves a time by up to the jitter, either way, all equally likely.
func (l *Link) jittered(at time.Duration) time.Duration {
	if l.jitter == 0 {
		return at
	}
	return at - l.jitter + time.Duration(l.below(uint64(2*l.jitter+1)))
}
