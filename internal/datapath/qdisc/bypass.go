package qdisc

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Bypassable is a discipline that need not see the packets that would not wait in it.
type Bypassable interface {
	// CanBypass reports whether that holds for its settings.
	CanBypass() bool
	// Bypassed tells it of a parsed frame that went past it, and that stands for some packets.
	Bypassed(now time.Duration, f frame.Frame, packets int)
}

func (q *fair) CanBypass() bool { return q.isolation != aqm.IsolateNone }

func (q *fair) Bypassed(now time.Duration, f frame.Frame, packets int) {
	q.usage.sent(now, q.classify(f), packets*f.Len(), hostPair(q.env.Memory.Meta(f)))
}
