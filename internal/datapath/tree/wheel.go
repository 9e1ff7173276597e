package tree

import (
	"math"
	"math/bits"
)

// tick is a time in steps of 2^15 ns, which is about 33 µs.
type tick int64

const (
	tickShift  = 15 + instantShift
	wheelTicks = 1 << 15 // about a second
	noTick     = tick(math.MaxInt64)
)

func (i instant) tick() tick { return tick(i >> tickShift) }

// wheel holds the entries of classes that are ahead of a clock, by the tick in which
// they are due. It is the timing wheel of "Carousel" by Saeed and others, searched
// with a two-level bitmap as in their "Eiffel".
type wheel struct {
	earliest tick // of any entry, or noTick
	summary  [wheelTicks / 64 / 64]uint64
	occupied [wheelTicks / 64]uint64
	lists    []list // wheelTicks of them
}

// listFor returns the list for an entry that is due in a tick after now. One that is more
// than a turn ahead comes out early, and has to be added again.
func (w *wheel) listFor(now, at tick) *list {
	at = min(at, min(now, w.earliest)+wheelTicks-1)
	w.earliest = min(w.earliest, at)
	i := uint(at) % wheelTicks
	w.occupied[i/64] |= 1 << (i % 64)
	w.summary[i/64/64] |= 1 << (i / 64 % 64)
	return &w.lists[i]
}

// vacate clears the bit of the earliest tick, and finds the next.
func (w *wheel) vacate() {
	i := uint(w.earliest) % wheelTicks
	word := i / 64
	w.occupied[word] &^= 1 << (i % 64)
	if rest := w.occupied[word] >> (i % 64); rest != 0 {
		w.earliest += tick(bits.TrailingZeros64(rest))
		return
	}
	if w.occupied[word] == 0 {
		w.summary[word/64] &^= 1 << (word % 64)
	}
	const words = uint(len(w.occupied))
	for next := word + 1; next <= word+words; next = next | 63 + 1 {
		if rest := w.summary[next%words/64] >> (next % 64); rest != 0 {
			next += uint(bits.TrailingZeros64(rest))
			w.earliest += tick(next*64 + uint(bits.TrailingZeros64(w.occupied[next%words])) - i)
			return
		}
	}
	w.earliest = noTick
}
