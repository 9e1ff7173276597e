package portstatus

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

// choose returns the places of the circuits that a query asks for, in its order, and how many it matches.
func (v view) choose(q status.CircuitQuery) (places []int, matches int, err error) {
	score, err := v.scorer(q.Order)
	if err != nil {
		return nil, 0, err
	}
	offset, limit := min(max(q.Offset, 0), len(v.Circuits)), len(v.Circuits)
	if q.Limit > 0 {
		limit = min(limit, offset+min(q.Limit, limit))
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
	below, search, typed := v.below(q.Node), newSearch(q.Search, v.Tree), strings.TrimSpace(q.Search)
	for i := range v.Circuits {
		c := &v.Circuits[i]
		if q.ID != "" && c.ID != q.ID || !below[c.Parent+1] || !search.matches(c) {
			continue
		}
		matches++
		s := score(i)
		if typed != "" && strings.EqualFold(c.ID, typed) {
			s = math.Inf(1)
		}
		if s > least {
			if best = append(best, scored{i, s}); len(best) >= 2*limit {
				keepBest()
			}
		}
	}
	keepBest()
	for _, b := range best[min(offset, len(best)):] {
		places = append(places, b.place)
	}
	return places, matches, nil
}

// below says of each parent + 1 whether it is the named node or under it. With no name all are.
func (v view) below(name string) []bool {
	below := make([]bool, len(v.Nodes)+1)
	below[subscriber.Root+1] = name == ""
	for i, n := range v.Nodes {
		below[i+1] = below[n.Parent+1] || n.Name == name
	}
	return below
}

// scorer returns what an order sorts the circuits by.
func (v view) scorer(order status.CircuitOrder) (func(circuit int) float64, error) {
	var with func(score float64, c *tree.Counts) float64
	switch order {
	case "":
		return func(int) float64 { return 0 }, nil
	case status.ByRTT:
		return func(circuit int) float64 {
			return v.class(func(r *tree.Reading) *tree.Counts { return &r.Circuits[circuit] }).Down.RTTSeconds
		}, nil
	case status.ByTraffic:
		with = func(score float64, c *tree.Counts) float64 { return score + c.BitsPerSecond }
	case status.ByDelay:
		with = func(score float64, c *tree.Counts) float64 { return max(score, delayOf(c)) }
	case status.ByDrops:
		with = func(score float64, c *tree.Counts) float64 { return score + float64(c.Drops) }
	default:
		return nil, fmt.Errorf("%.40q is not an order; use %s, %s, %s or %s", order, status.ByTraffic, status.ByDelay, status.ByDrops, status.ByRTT)
	}
	return func(circuit int) (score float64) {
		for _, r := range v.readings {
			score = with(score, &r.Circuits[circuit])
		}
		return score
	}, nil
}
