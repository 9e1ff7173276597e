//go:build !purego

package aqm

import "golang.org/x/sys/cpu"

// GODEBUG=cpu.avx2=off selects the Go code.
var vectored = cpu.X86.HasAVX2 && cpu.X86.HasBMI2

//go:noescape
func judgeAVX2(f *forecast, t *Table, used int, avg, distance int64, last uint64, ect Mask, wait int64) (resets, forced Mask, next uint64)
