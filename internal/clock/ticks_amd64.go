//go:build !purego

package clock

// ticks reads the time stamp counter.
func ticks() uint64
