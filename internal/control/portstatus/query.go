package portstatus

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

// choose returns the places of the circuits that a query selects, in its order.
func choose(q status.CircuitQuery, readings []*tree.Reading) ([]int, error) {
	t := readings[0].Tree
	score, err := scorer(q.Order, readings)
	if err != nil {
		return nil, err
	}
	limit := len(t.Circuits)
	if q.Limit > 0 {
		limit = min(limit, q.Limit)
	}
	type scored struct {
		place int
		score float64
	}
	var best []scored
	least := -1.0 // no score up to this can be among the best
	keepBest := func() {
		slices.SortFunc(best, func(a, b scored) int { return cmp.Or(cmp.Compare(b.score, a.score), a.place-b.place) })
		if len(best) > limit {
			best, least = best[:limit], best[limit-1].score
		}
	}
	matches := matcher(q.Search, t)
	for i := range t.Circuits {
		if c, s := &t.Circuits[i], score(i); s > least && (q.ID == "" || c.ID == q.ID) && matches(c) {
			if best = append(best, scored{i, s}); len(best) >= 2*limit {
				keepBest()
			}
		}
	}
	keepBest()
	places := make([]int, len(best))
	for i, b := range best {
		places[i] = b.place
	}
	return places, nil
}

// scorer returns what an order sorts the circuits by.
func scorer(order status.CircuitOrder, readings []*tree.Reading) (func(circuit int) float64, error) {
	var with func(score float64, c *tree.Counts) float64
	switch order {
	case "":
		return func(int) float64 { return 0 }, nil
	case status.ByTraffic:
		with = func(score float64, c *tree.Counts) float64 { return score + c.BitsPerSecond }
	case status.ByDelay:
		with = func(score float64, c *tree.Counts) float64 { return max(score, delayOf(c)) }
	case status.ByDrops:
		with = func(score float64, c *tree.Counts) float64 { return score + float64(c.Drops) }
	default:
		return nil, fmt.Errorf("%.40q is not an order; use %s, %s or %s", order, status.ByTraffic, status.ByDelay, status.ByDrops)
	}
	return func(circuit int) (score float64) {
		for _, r := range readings {
			score = with(score, at(r.Circuits, circuit))
		}
		return score
	}, nil
}

// matcher returns the test of a search.
func matcher(search string, t *subscriber.Tree) func(*subscriber.Circuit) bool {
	search = strings.ToLower(strings.TrimSpace(search))
	if search == "" {
		return func(*subscriber.Circuit) bool { return true }
	}
	has := func(text string) bool { return strings.Contains(strings.ToLower(text), search) }
	parents := make([]bool, len(t.Nodes)+1) // by a parent + 1
	for i, n := range t.Nodes {
		parents[i+1] = has(n.Name)
	}
	prefix, err := netip.ParsePrefix(search)
	if err != nil {
		address, _ := netip.ParseAddr(search) // one that is not valid overlaps nothing
		prefix = netip.PrefixFrom(address, address.BitLen())
	}
	return func(c *subscriber.Circuit) bool {
		return parents[c.Parent+1] || has(c.ID) || has(c.Name) || slices.ContainsFunc(c.Addresses, prefix.Overlaps)
	}
}
