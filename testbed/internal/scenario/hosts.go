package scenario

import (
	"fmt"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/units"
)

// Hosts is how the hosts differ from Linux's defaults on links with no limit.
type Hosts struct {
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
		"sack":           store(&h.NoSACK, off),
		"delayed_ack":    store(&h.QuickACK, off),
		"initial_window": store(&h.InitialWindow, between(units.Count, 1, 1000)),
		"access_rate":    store(&h.AccessRate, between(rate, 8*aqm.Kbit, 10*aqm.Gbit)),
	}
}

// Changes lists the differences in words.
func (h Hosts) Changes() (changes []string) {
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
