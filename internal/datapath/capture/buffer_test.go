package capture

import (
	"bytes"
	"runtime"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/packet/drop"
)

func TestEachPacketArrivesWholeOrIsCountedAsSkipped(t *testing.T) {
	const packets = 20000
	b := NewBuffer()
	contents := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 20+i%1500) }
	event := func(i int) Event {
		return Event{time.Duration(i), i%2 == 0, Fate(i % 3), drop.Reason(i) % drop.Reasons}
	}
	full := make(chan struct{})
	go func() {
		for i := range packets {
			b.Add(event(i), contents(i)[:10], contents(i)[10:])
			if i == packets/2 { // more than the buffer holds, with nobody reading
				close(full)
			}
		}
	}()
	<-full
	last := -1
	for got, deadline := uint64(0), time.Now().Add(20*time.Second); got+b.Skipped() < packets; runtime.Gosched() {
		if time.Now().After(deadline) {
			t.Fatalf("%d arrived and %d were skipped, of %d", got, b.Skipped(), packets)
		}
		if e, data, ok := b.Next(); ok {
			i := int(e.Time)
			if i <= last || e != event(i) || !bytes.Equal(data, contents(i)) {
				t.Fatalf("after packet %d came %+v with %d bytes", last, e, len(data))
			}
			got, last = got+1, i
		}
	}
	if b.Skipped() == 0 {
		t.Error("nothing was skipped")
	}
}
