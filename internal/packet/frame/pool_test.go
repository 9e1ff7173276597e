package frame

import (
	"math/rand/v2"
	"sync"
	"testing"
)

func TestFramesTradedBetweenCachesAreNeitherLostNorDoubled(t *testing.T) {
	p, err := NewPool(5000, 2048)
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	caches := []*Cache{p.NewCache(), p.NewCache(), p.NewCache()}
	for _, size := range []struct{ frames, slot int }{{4000, 16384}, {9000, 4096}} {
		traded := make(chan []Frame, 4)
		var workers sync.WaitGroup
		for i, c := range caches {
			workers.Go(func() {
				random := rand.New(rand.NewPCG(uint64(i), 1))
				for range 2000 {
					batch := make([]Frame, random.IntN(300))
					traded <- batch[:c.Take(batch)]
					c.Free(<-traded)
				}
			})
		}
		workers.Wait()
		if free, repeated := p.Audit(); free != p.Slots() || repeated != 0 {
			t.Fatalf("%d of %d frames are free, and %d twice", free, p.Slots(), repeated)
		}
		if err := p.Resize(size.frames, size.slot); err != nil || p.Slots() < size.frames || p.SlotSize() != size.slot {
			t.Fatalf("resized to %d slots of %d: %v", p.Slots(), p.SlotSize(), err)
		}
	}
	batch := make([]Frame, 3)
	caches[0].Take(batch)
	caches[1].Free([]Frame{batch[0], batch[0]})
	if free, repeated := p.Audit(); free != p.Slots()-2 || repeated != 1 {
		t.Errorf("with two frames lost and one freed twice, the audit finds %d of %d, and %d twice", free, p.Slots(), repeated)
	}
}
