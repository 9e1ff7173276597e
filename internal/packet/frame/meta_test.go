package frame

import "testing"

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
