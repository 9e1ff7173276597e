package scenario

import (
	"fmt"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/units"
)

// Stack is whose TCP the hosts have. All but Linux's exist only in virtual time.
type Stack string

// The stacks.
const (
	Linux    Stack = "linux"
	NS3Stack Stack = "ns3"
	NS2Stack Stack = "ns2"
	// ofProfile stands for the simulator that the cell's profile names.
	ofProfile Stack = "simulator"
)

// Hosts is how the hosts differ from Linux's defaults on links with no limit.
type Hosts struct {
	Stack         Stack `json:",omitzero"` // empty for Linux
	NoSACK        bool
	QuickACK      bool     // no ACK is delayed
	InitialWindow int      // in packets
	AccessRate    aqm.Rate // of a link of its own, at each bulk flow's sender
}

func (h *Hosts) fields() fields {
	off := func(text string) (bool, error) {
		on, err := units.Bool(text)
		return !on, err
	}
	return fields{
		"hosts":          store(&h.Stack, choice(Linux, NS3Stack, NS2Stack, ofProfile)),
		"sack":           store(&h.NoSACK, off),
		"delayed_ack":    store(&h.QuickACK, off),
		"initial_window": store(&h.InitialWindow, between(units.Count, 1, 1000)),
		"access_rate":    store(&h.AccessRate, between(rate, 8*aqm.Kbit, 10*aqm.Gbit)),
	}
}

// in returns the hosts of a cell in a profile.
func (h Hosts) in(profile Profile) Hosts {
	switch {
	case h.Stack == ofProfile && profile == NS2:
		h.Stack = NS2Stack
	case h.Stack == ofProfile:
		h.Stack = NS3Stack
	case h.Stack == Linux:
		h.Stack = ""
	}
	return h
}

// Changes lists the differences in words.
func (h Hosts) Changes() (changes []string) {
	if h.Stack != "" {
		changes = append(changes, fmt.Sprintf("the TCP of %s", h.Stack))
	}
	if h.NoSACK {
		changes = append(changes, "no SACK")
	}
	if h.QuickACK {
		changes = append(changes, "no delayed ACKs")
	}
	if h.InitialWindow > 0 {
		changes = append(changes, fmt.Sprint("an initial window of ", h.InitialWindow))
	}
	if h.AccessRate > 0 {
		changes = append(changes, fmt.Sprint("an access link of ", h.AccessRate, " for each bulk flow"))
	}
	return changes
}
