package frame

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestEachSlotHasItsOwnMetaOutsideThePackets(t *testing.T) {
	const slots, size = 100, 256
	m, err := Map(slots, size)
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	for i := range uint64(slots) {
		*m.Meta(At(i*size+i, 60)) = Meta{Arrived: -1, Hash: uint32(i), TOS: 255}
	}
	clear(m.All())
	clear(m.Head(At(slots*size-1, 1))[:])
	for i := range uint64(slots) {
		if got := *m.Meta(At(i*size, 0)); got != (Meta{Arrived: -1, Hash: uint32(i), TOS: 255}) {
			t.Fatalf("slot %d has %+v", i, got)
		}
	}
	if metaSize != 32 {
		t.Errorf("an entry takes %d bytes; two should fill a cache line", metaSize)
	}
}

func TestTotalLenIsTheSum(t *testing.T) {
	var frames []Frame
	for want := 0; len(frames) < 70; want += 2_000_000 - len(frames) {
		if got := TotalLen(frames); got != want {
			t.Fatalf("%d frames: %d, want %d", len(frames), got, want)
		}
		frames = append(frames, At(1<<40-1, 2_000_000-len(frames)-1))
	}
}

func TestOmitKeepsTheRestInOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		n := 1 + random.IntN(64)
		set := (random.Uint64()&random.Uint64() | 1<<random.IntN(n)) & (1<<n - 1)
		var frames, want []Frame
		for i := range n {
			frames = append(frames, Frame(i))
			if set>>i&1 == 0 {
				want = append(want, Frame(i))
			}
		}
		if got := frames[:Omit(frames, set)]; !slices.Equal(got, want) {
			t.Fatalf("without %b: %v, want %v", set, got, want)
		}
	}
}
