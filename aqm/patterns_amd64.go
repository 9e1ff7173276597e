//go:build !purego

package aqm

import "golang.org/x/sys/cpu"

// GODEBUG=cpu.avx512f=off and cpu.avx2=off select the narrower kernels.
var kernel, drawPatterns = func() (string, func(*lanes, int64, int64, int64, int64, int64) uint64) {
	switch {
	case cpu.X86.HasAVX2 && cpu.X86.HasAVX512F:
		return "avx512", patternsAVX512
	case cpu.X86.HasAVX2:
		return "avx2", patternsAVX2
	}
	return "go", patternsGo
}()

// Kernel names the code that decides batches on this processor: "avx512",
// "avx2" or "go". All give the same verdicts for a seed.
func Kernel() string { return kernel }

//go:noescape
func patternsAVX2(l *lanes, gap0, gap1, gap2, gap3, wait int64) uint64

//go:noescape
func patternsAVX512(l *lanes, gap0, gap1, gap2, gap3, wait int64) uint64
