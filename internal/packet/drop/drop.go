// Package drop lists the reasons for which a packet is dropped, and counts them.
package drop

import (
	"iter"
	"reflect"
	"unsafe"
)

// ByReason has a T for each reason. A new reason is one line here: its counter,
// its JSON key, its metric and its label in a capture all follow.
type ByReason[T uint64 | Reason] struct {
	// On the way out of a port.
	Early     T `json:"early"`      // chosen by the AQM, to signal congestion
	Forced    T `json:"forced"`     // the average was past the curve's end
	Overflow  T `json:"overflow"`   // the queue was full
	AckFilter T `json:"ack_filter"` // a newer TCP ACK made it redundant
	LinkDown  T `json:"link_down"`  // the link was down, or the router stopped
	Device    T `json:"device"`     // the driver refused it
	Handoff   T `json:"handoff"`    // the ring to the port's worker was full

	// On the way in by a port.
	Malformed   T `json:"malformed"`    // a bad IP header
	Martian     T `json:"martian"`      // an address that must not be forwarded
	ReversePath T `json:"rp_filter"`    // failed the reverse-path check
	Blackhole   T `json:"blackhole"`    // matched a blackhole route
	KernelLimit T `json:"kernel_limit"` // was for Linux, and over its policer or its ring
}

// Reason is the position of a field in ByReason.
type Reason uint8

// Reasons is how many there are.
const Reasons = Reason(unsafe.Sizeof(ByReason[Reason]{}))

// For holds the reasons themselves, as in drop.For.Overflow.
var For = func() (all ByReason[Reason]) {
	for r := range Reasons {
		(*[Reasons]Reason)(unsafe.Pointer(&all))[r] = r
	}
	return all
}()

// String returns the reason's JSON key.
func (r Reason) String() string { return reflect.TypeOf(For).Field(int(r)).Tag.Get("json") }

// Counts is a number of packets for each reason.
type Counts ByReason[uint64]

func (c *Counts) array() *[Reasons]uint64 { return (*[Reasons]uint64)(unsafe.Pointer(c)) }

// Count adds packets to one reason's count.
func Count(c *Counts, r Reason, packets int) { c.array()[r] += uint64(packets) }

// Add adds each of other's counts to c's.
func Add(c, other *Counts) {
	for r, n := range other.array() {
		c.array()[r] += n
	}
}

// All yields each reason's name and count.
func (c Counts) All() iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		for r, n := range c.array() {
			if !yield(Reason(r).String(), n) {
				return
			}
		}
	}
}

// Total returns the drops for every reason.
func (c Counts) Total() (total uint64) {
	for _, n := range c.array() {
		total += n
	}
	return total
}

// For returns the drops for the reason of that name.
func (c Counts) For(reason string) uint64 {
	for name, n := range c.All() {
		if name == reason {
			return n
		}
	}
	return 0
}
