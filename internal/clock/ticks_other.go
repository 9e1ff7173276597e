//go:build !amd64 || purego

package clock

// ticks stands still, so a Clock never learns a rate and always reads the real clock.
func ticks() uint64 { return 0 }
