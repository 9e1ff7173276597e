// Package forward is the fast path's forwarding decision, and in route mode the
// header rewrite. Whatever is rare is punted untouched, so Linux treats it as it
// would have without us.
package forward

import (
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// MaxBatch is the most frames that Forward takes at once.
const MaxBatch = 256

// Action is what is done with a packet. To punt is to give it to Linux.
type Action uint8

const (
	// Transmit sends the packet through a port's bottleneck.
	Transmit Action = iota
	// Drop discards it.
	Drop

	// PuntLocal is for the machine itself: its addresses, multicast, other protocols.
	PuntLocal
	// PuntNonPort is routed out of an interface that is not a port.
	PuntNonPort
	// PuntSlow needs work that only Linux does: options, fragmentation, encapsulation.
	PuntSlow
	// PuntUnresolved is for a neighbour whose link address is not known yet.
	PuntUnresolved

	// PuntExpired gets an ICMP time exceeded.
	PuntExpired
	// PuntTooBig gets an ICMP fragmentation needed, or packet too big.
	PuntTooBig
	// PuntUnreachable gets any other ICMP error.
	PuntUnreachable

	// Actions is how many there are.
	Actions
)

// Decision is an Action in the top four bits, and its argument. For Drop that is
// the reason. For the others it is the port by which the packet would leave,
// where that is known, and otherwise the one that it came in by.
type Decision uint16

// To returns the decision with this action and a port.
func (a Action) To(port int) Decision { return Decision(a)<<12 | Decision(port) }

// Dropped returns the decision to drop for a reason.
func Dropped(why drop.Reason) Decision { return Drop.To(int(why)) }

// Action returns what is to be done.
func (d Decision) Action() Action { return Action(d >> 12) }

// Port returns the port of any action but Drop.
func (d Decision) Port() int { return int(d & (1<<12 - 1)) }

// Reason returns the reason for a Drop.
func (d Decision) Reason() drop.Reason { return drop.Reason(d.Port()) }

// Run returns the length of a run of equal decisions at the start. It compares
// eight at a time and otherwise returns 1, so that decisions in random order
// cost no mispredicted branch.
func Run(decisions []Decision) (n int) {
	const stride = 8
	e := decisions[0]
	alike := [stride]Decision{e, e, e, e, e, e, e, e}
	for len(decisions)-n >= stride && [stride]Decision(decisions[n:]) == alike {
		n += stride
	}
	return max(n, 1)
}

// Forwarder belongs to one worker.
type Forwarder interface {
	// Forward sets the decision of each frame received on port in. It may rewrite
	// and shorten those to Transmit. It reports whether all decisions are the same,
	// and then need set only the first.
	Forward(in int, frames []frame.Frame, decisions []Decision) (same bool)
}

// Bridge sends everything out of the other of two ports, unchanged.
type Bridge struct{}

// Forward implements Forwarder.
func (Bridge) Forward(in int, _ []frame.Frame, decisions []Decision) bool {
	decisions[0] = Transmit.To(1 - in)
	return true
}
