// Package drop numbers the reasons for which a packet is dropped, and counts by
// those numbers. A new reason is one line in status.ByReason: its counter, its JSON
// key, its metric and its label in a capture all follow.
package drop

import (
	"reflect"
	"unsafe"

	"github.com/weir-router/weir/status"
)

// Reason is the position of a field in status.ByReason.
type Reason uint8

// Reasons is how many there are.
const Reasons = Reason(unsafe.Sizeof(status.ByReason[Reason]{}))

// For holds the reasons themselves, as in drop.For.Overflow.
var For = func() (all status.ByReason[Reason]) {
	for r := range Reasons {
		(*[Reasons]Reason)(unsafe.Pointer(&all))[r] = r
	}
	return all
}()

// String returns the reason's JSON key.
func (r Reason) String() string { return reflect.TypeOf(For).Field(int(r)).Tag.Get("json") }

// Counts is a number of packets for each reason.
type Counts = status.Drops

func array(c *Counts) *[Reasons]uint64 { return (*[Reasons]uint64)(unsafe.Pointer(c)) }

// Count adds packets to one reason's count.
func Count(c *Counts, r Reason, packets int) { array(c)[r] += uint64(packets) }

// Add adds each of other's counts to c's.
func Add(c, other *Counts) {
	for r, n := range array(other) {
		array(c)[r] += n
	}
}
