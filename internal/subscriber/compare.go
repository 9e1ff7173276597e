package subscriber

import (
	"net/netip"
	"slices"
)

// Changes counts what differs between two trees' circuits or nodes.
type Changes struct{ Added, Removed, Changed int }

// Compare matches circuits by ID and nodes by name. Either tree may be nil.
func Compare(old, next *Tree) (circuits, nodes Changes) {
	if old == next {
		return circuits, nodes
	}
	if old == nil {
		old = new(Tree)
	}
	if next == nil {
		next = new(Tree)
	}
	circuits = compare(old.Circuits, next.Circuits, func(c *Circuit) string { return c.ID }, func(a, b *Circuit) bool {
		return a.Name == b.Name && a.Plan == b.Plan && old.NameOf(a.Parent) == next.NameOf(b.Parent) && sameAddresses(a, b)
	})
	nodes = compare(old.Nodes, next.Nodes, func(n *Node) string { return n.Name }, func(a, b *Node) bool {
		return a.Max == b.Max && old.NameOf(a.Parent) == next.NameOf(b.Parent)
	})
	return circuits, nodes
}

func sameAddresses(a, b *Circuit) bool {
	sorted := func(c *Circuit) []netip.Prefix {
		return slices.SortedFunc(slices.Values(c.Addresses), netip.Prefix.Compare)
	}
	return slices.Equal(a.Addresses, b.Addresses) || slices.Equal(sorted(a), sorted(b))
}

func compare[T Circuit | Node](old, next []T, key func(*T) string, same func(a, b *T) bool) (c Changes) {
	before := make(map[string]*T, len(old))
	for i := range old {
		before[key(&old[i])] = &old[i]
	}
	for i := range next {
		if was := before[key(&next[i])]; was == nil {
			c.Added++
		} else if !same(was, &next[i]) {
			c.Changed++
		}
	}
	c.Removed = len(old) + c.Added - len(next)
	return c
}
