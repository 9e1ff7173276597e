//go:build !purego

package aqm

import (
	"math"
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/cpu"
)

func TestVectorKernelsMatchGoBitForBit(t *testing.T) {
	for name, k := range map[string]struct {
		usable bool
		draw   func(*lanes, int64, int64, int64, int64, int64) uint64
	}{"avx2": {cpu.X86.HasAVX2, patternsAVX2}, "avx512": {cpu.X86.HasAVX512F, patternsAVX512}} {
		t.Run(name, func(t *testing.T) {
			if !k.usable {
				t.Skip("the processor lacks these instructions")
			}
			random := rand.New(rand.NewPCG(5, 6))
			gap := func() int64 {
				return [...]int64{1 << gapShift, never, int64(math.Exp2(gapShift + 4*random.Float64())), int64(math.Exp2(gapShift + 40*random.Float64()))}[random.IntN(4)]
			}
			var vector lanes
			vector.seed(new(wyrand))
			scalar := vector
			for i := range 200000 {
				a, b, c, d, wait := gap(), gap(), gap(), gap(), -int64(i&1)
				if got, want := k.draw(&vector, a, b, c, d, wait), patternsGo(&scalar, a, b, c, d, wait); got != want || vector != scalar {
					t.Fatalf("gaps %d %d %d %d, wait %d: %016x, want %016x", a, b, c, d, wait, got, want)
				}
			}
		})
	}
}
