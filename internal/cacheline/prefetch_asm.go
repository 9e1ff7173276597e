//go:build (amd64 || arm64) && !purego

package cacheline

//go:noescape
func prefetch(addresses *uintptr, n uint)
