package bottleneck

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/link"
	"github.com/weir-router/weir/internal/packet/frame"
)

// UseEditor replaces the way in which packets are duplicated and corrupted.
func (b *Bottleneck) UseEditor(e link.Editor) { b.linkEnv.Editor = e }

// dequeueImpaired is Dequeue for a link with impairments. Every packet passes the
// delay line, or is reordered.
func (b *Bottleneck) dequeueImpaired(now time.Duration, out []frame.Frame) (n int) {
	for {
		n += b.release(now-b.delay, out[n:])
		room := min(b.link.Accepts(b.delayed.Room(), len(out)-n), len(b.toDelay))
		if b.delay == 0 { // the line must not become a queue that the AQM cannot see
			room = min(room, len(out)-n)
		}
		shaped, _ := b.shape(now, b.toDelay[:room])
		if shaped == 0 {
			b.sent += uint64(n)
			return n
		}
		skipped := b.link.Carry(now, b.toDelay[:shaped], &b.delayed, out[n:])
		b.sentBytes += uint64(frame.TotalLen(out[n : n+skipped]))
		n += skipped
	}
}
