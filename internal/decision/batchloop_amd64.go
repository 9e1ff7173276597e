//go:build !purego

package decision

import "golang.org/x/sys/cpu"

// GODEBUG=cpu.avx512f=off and cpu.avx2=off select the narrower forms.
var widest = func() instructionSet {
	switch x := &cpu.X86; {
	case !x.HasAVX2 || !x.HasBMI1 || !x.HasBMI2:
		return plainGo
	case x.HasAVX512F && x.HasAVX512BW:
		return avx512
	}
	return avx2
}()

//go:noescape
func batchLoopAVX2(f *workspace, t *Table, used int, avg, distance int64, last uint64, ect Mask, wait int64) (resets, forced Mask, next uint64)

//go:noescape
func batchLoopAVX512(f *workspace, t *Table, used int, avg, distance int64, last uint64, ect Mask, wait int64) (resets, forced Mask, next uint64)
