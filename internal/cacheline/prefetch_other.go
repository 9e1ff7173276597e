//go:build (!amd64 && !arm64) || purego

package cacheline

func prefetch(*uintptr, uint) {}
