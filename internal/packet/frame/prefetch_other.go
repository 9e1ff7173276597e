//go:build !amd64 || purego

package frame

// Prefetch does nothing on this architecture.
func (*Memory) Prefetch([]Frame) {}
