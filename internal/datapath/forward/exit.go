// Package forward chooses each packet's way out, and in route mode does a
// router's work on it. Whatever is rare or doubtful is left untouched for the
// kernel, which therefore decides it as it would have without us.
package forward

import "github.com/weir-router/weir/internal/packet/frame"

// MaxBatch is the most frames that Forward takes at once.
const MaxBatch = 256

// Way is a kind of exit.
type Way uint8

const (
	// Out sends the packet through a port's bottleneck.
	Out Way = iota

	// Local is for the machine itself: its addresses, multicast, other protocols.
	Local
	// Foreign is routed out of an interface that is not a port.
	Foreign

	// Refused gets an ICMP error: expired, unreachable or too big.
	Refused
	// Cold is for a neighbour whose link address is not known yet.
	Cold
	// Slow needs work that only the kernel does: options, fragmentation.
	Slow

	// Malformed fails the header checks of RFC 1812 section 5.2.2 or RFC 8200.
	Malformed
	// Martian has an address that must not be forwarded (RFC 1812 section 5.3.7).
	Martian
	// ReversePath fails rp_filter.
	ReversePath
	// Blackhole matches a blackhole route.
	Blackhole

	// Ways is how many there are.
	Ways
)

// Exit is a Way and a port. For Out, Cold and Slow that is the port by which the
// packet would leave, where that is known, and otherwise the one it came in by.
type Exit uint16

// To returns the exit with this way and a port.
func (w Way) To(port int) Exit { return Exit(w)<<12 | Exit(port) }

// Way returns the kind of exit.
func (e Exit) Way() Way { return Way(e >> 12) }

// Port returns the port.
func (e Exit) Port() int { return int(e & (1<<12 - 1)) }

// Run returns how many exits, from the first, are seen at a glance to be alike.
// It is 1 unless many are, so that exits in no order cost no mispredicted branch.
func Run(exits []Exit) (n int) {
	const glance = 8
	e := exits[0]
	alike := [glance]Exit{e, e, e, e, e, e, e, e}
	for len(exits)-n >= glance && [glance]Exit(exits[n:]) == alike {
		n += glance
	}
	return max(n, 1)
}

// Forwarder belongs to one worker.
type Forwarder interface {
	// Forward sets the exit of each frame received on port in. It may rewrite
	// and shorten those that go Out. It reports whether all exits are the same,
	// and then need set only the first.
	Forward(in int, frames []frame.Frame, exits []Exit) (same bool)
}

// Bridge sends everything out of the other of two ports, unchanged.
type Bridge struct{}

// Forward implements Forwarder.
func (Bridge) Forward(in int, _ []frame.Frame, exits []Exit) bool {
	exits[0] = Out.To(1 - in)
	return true
}
