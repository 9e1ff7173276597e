//go:build !amd64 || purego

package aqm

// Kernel names the code that decides batches on this processor: "avx512",
// "avx2" or "go". All give the same verdicts for a seed.
func Kernel() string { return "go" }

func drawPatterns(l *lanes, gap0, gap1, gap2, gap3, wait int64) uint64 {
	return patternsGo(l, gap0, gap1, gap2, gap3, wait)
}
