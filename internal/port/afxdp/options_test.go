package afxdp

import "testing"

func TestEveryMTUFitsTheBufferOfADriverThatRounds(t *testing.T) {
	// Those drivers refuse XDP for a frame of over 3072 bytes.
	for mtu := 68; mtu+22 <= 3072; mtu++ {
		slot := Options{MTU: mtu, Mode: ZeroCopy}.SlotSize()
		if buffer := (slot - 256) >> 10 << 10; buffer < mtu+22 || slot > 4096 {
			t.Fatalf("MTU %d: a chunk of %d makes a buffer of %d", mtu, slot, buffer)
		}
	}
	if slot := (Options{MTU: 1500, Mode: Copy}).SlotSize(); slot != 2048 {
		t.Errorf("copy mode takes slots of %d", slot)
	}
}

func TestRingsFollowTheHardware(t *testing.T) {
	for _, descriptors := range []int{0, 256, 2048, 8160} {
		o := Options{Driver: "ice", Queues: 1, RxDescriptors: descriptors, TxDescriptors: descriptors}
		if o.fillTarget() <= descriptors || o.rxRing() < o.fillTarget() || o.txRing() < 2*descriptors {
			t.Errorf("with rings of %d: %d frames lent, an RX ring of %d and a TX ring of %d", descriptors, o.fillTarget(), o.rxRing(), o.txRing())
		}
	}
}

func TestAStallLeavesFramesForTheDriversThatMustNotRunOut(t *testing.T) {
	for _, driver := range []string{"igb", "virtio_net"} {
		for _, ring := range []int{0, 256, 8192} {
			o := Options{Driver: driver, Queues: 1, RxDescriptors: 256, Ring: ring}
			if left := o.fillTarget() - o.rxRing(); left < o.RxDescriptors {
				t.Errorf("%s: a full RX ring of %d leaves %d frames for %d descriptors", driver, o.rxRing(), left, o.RxDescriptors)
			}
		}
	}
}

func TestMemoryDoesNotGrowWithTheSquareOfTheQueues(t *testing.T) {
	for _, queues := range []int{16, 64, 128} {
		o := Options{Queues: 1, CopyingQueues: queues - 1, RxDescriptors: 2048}
		if bytes := o.Memory(70_000, 4096); o.Frames() > 5000 || bytes > 160<<20 {
			t.Errorf("%d queues take %d frames and %d MB", queues, o.Frames(), bytes>>20)
		}
	}
}
