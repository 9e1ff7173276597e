package status

import (
	"iter"
	"reflect"
)

// Drops counts dropped packets. Its fields are those of [ByReason].
type Drops ByReason[uint64]

// ByReason has a T for each reason for which a packet is dropped. A release may add reasons.
type ByReason[T ~uint64 | ~uint8] struct {
	// On the way out of a port.
	Early     T `json:"early"`      // chosen by the AQM, to signal congestion
	Forced    T `json:"forced"`     // the average was past the curve's end
	Overflow  T `json:"overflow"`   // the queue was full
	AckFilter T `json:"ack_filter"` // a newer TCP ACK made it redundant
	LinkDown  T `json:"link_down"`  // the link was down, or the router stopped
	Device    T `json:"device"`     // the driver refused it
	Handoff   T `json:"handoff"`    // the ring to the port's worker was full
	Loss      T `json:"loss"`       // the emulated link lost it

	// On the way in by a port.
	Malformed   T `json:"malformed"`    // a bad IP header
	Martian     T `json:"martian"`      // an address that must not be forwarded
	ReversePath T `json:"rp_filter"`    // failed the reverse-path check
	Blackhole   T `json:"blackhole"`    // matched a blackhole route
	KernelLimit T `json:"kernel_limit"` // was for Linux, and over its policer or its ring
}

// All yields each reason's JSON key and count.
func (d Drops) All() iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		fields := reflect.ValueOf(d)
		for i, key := range dropKeys {
			if !yield(key, fields.Field(i).Uint()) {
				return
			}
		}
	}
}

var dropKeys = func() (keys []string) {
	for field := range reflect.TypeFor[Drops]().Fields() {
		keys = append(keys, field.Tag.Get("json"))
	}
	return keys
}()

// Total returns the drops for every reason.
func (d Drops) Total() (total uint64) {
	for _, n := range d.All() {
		total += n
	}
	return total
}

// For returns the drops for the reason with that key.
func (d Drops) For(reason string) uint64 {
	for key, n := range d.All() {
		if key == reason {
			return n
		}
	}
	return 0
}
