package portstatus

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

// mostBusiest is how many addresses or flows a list of the busiest has.
const mostBusiest = 8

// busiestOfCircuit ranks the flows that were read, and their hosts. Both have the
// subscriber's own address, also where NAT has changed it.
func (v view) busiestOfCircuit() (hosts, flows []status.Talker) {
	for _, r := range v.readings {
		for _, f := range r.Flows {
			t := host(r.Direction, f.Host, f.BitsPerSecond)
			t.Flows = 1
			hosts = append(hosts, t)
			t.Source, t.Destination = cmp.Or(t.Source, f.Source()), cmp.Or(t.Destination, f.Destination())
			t.Protocol, t.SourcePort, t.DestinationPort = f.Protocol, f.SourcePort, f.DestinationPort
			flows = append(flows, t)
		}
	}
	return busiest(hosts), busiest(flows)
}

func (v view) busiestUnmatched() []status.Talker {
	var all []status.Talker
	for _, r := range v.readings {
		for _, t := range r.Busiest {
			all = append(all, host(r.Direction, t.Address, t.BitsPerSecond))
		}
	}
	return busiest(all)
}

// host is a subscriber's address as a talker.
func host(d subscriber.Direction, address netip.Addr, bitsPerSecond float64) status.Talker {
	if d == subscriber.Down {
		return status.Talker{Destination: address, BitsPerSecond: bitsPerSecond}
	}
	return status.Talker{Source: address, BitsPerSecond: bitsPerSecond}
}

// busiest adds up the talkers that are the same, and returns the first few from the busiest down.
func busiest(talkers []status.Talker) (sums []status.Talker) {
	places := map[status.Talker]int{}
	for _, t := range talkers {
		name := t
		name.BitsPerSecond, name.Flows = 0, 0
		i, known := places[name]
		if !known {
			i, places[name], sums = len(sums), len(sums), append(sums, name)
		}
		sums[i].BitsPerSecond += math.Round(t.BitsPerSecond)
		sums[i].Flows += t.Flows
	}
	slices.SortStableFunc(sums, func(a, b status.Talker) int { return cmp.Compare(b.BitsPerSecond, a.BitsPerSecond) })
	return sums[:min(len(sums), mostBusiest)]
}
