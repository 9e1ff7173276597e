package decision

import "unsafe"

// Lengths describes a batch: a word for each packet, with its length in the low
// 24 bits. The other bits are ignored.
type Lengths []uint64

const lengthMask = 1<<24 - 1

// LengthsOf views descriptors that have that layout as Lengths.
func LengthsOf[D ~uint64](descriptors []D) Lengths {
	return *(*Lengths)(unsafe.Pointer(&descriptors))
}

// octetAt returns the eight packets from i on, which must exist. It spares a bounds check.
func (l Lengths) octetAt(i int) *[octet]uint64 {
	return (*[octet]uint64)(unsafe.Add(unsafe.Pointer(unsafe.SliceData(l)), 8*i))
}

// ones is a batch whose packets are counted, and not measured.
var ones = func() (lengths [MaxBatch]uint64) {
	for i := range lengths {
		lengths[i] = 1
	}
	return lengths
}()

// maxLength keeps a packet's size within the fixed point.
const maxLength = 1<<16 - 1

// An octet is eight packets, across which the average moves in one step.
const octet = 8

// unit converts lengths to the mean packets in which the thresholds are stated, and
// holds the average's steps in that form.
type unit struct {
	mean     int64 // the length of a mean packet
	size     int64 // of a length of 1, with avgShift fraction bits
	maxQueue int   // the longest queue that the fixed point can state

	weight, octetGain fraction
	gainFromEmpty     fraction // an octet's, whose first packet does not sample the queue
	// An octet's growth is Σ length*G(later arrivals). The shares are those G over
	// octetGain, so that they are precise at any weight, and scale undoes that.
	shares [octet - 1]uint64
	scale  fraction
}

// A share has shareShift fraction bits, which leaves room for seven of any length.
const shareShift = 36

func newUnit(e *ewma, mean int) unit {
	gain := e.after[octet].gain
	u := unit{
		mean: int64(mean), size: toFixed(1 / float64(mean)), maxQueue: MaxQueue * mean,
		weight: e.weight, octetGain: gain, gainFromEmpty: e.after[octet-1].gain, scale: gain / fraction(mean),
	}
	for i := range u.shares {
		u.shares[i] = uint64(float64(e.after[octet-1-i].gain) / float64(gain) * (1 << shareShift))
	}
	return u
}

// measure returns a length in mean packets, with avgShift fraction bits.
func (u *unit) measure(length int) int64 { return int64(min(length, u.maxQueue)) * u.size }
