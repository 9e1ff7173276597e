// Package cacheline prevents false sharing between threads.
package cacheline

// Pad goes around fields that one thread writes often. It spans two cache lines,
// because x86 prefetches lines in pairs and some arm64 parts have 128-byte lines.
type Pad [128]byte
