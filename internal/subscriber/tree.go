// Package subscriber describes an ISP's subscribers: a tree of nodes with circuits
// at its leaves. It reads them from LibreQoS's files.
package subscriber

import (
	"net/netip"

	"github.com/weir-router/weir/aqm"
)

// Direction is a way through the router, as the subscriber sees it.
type Direction int

// The directions. Down leaves by the subscriber port.
const (
	Down Direction = iota
	Up
)

// Root is the parent of what hangs directly under the port.
const Root = -1

// Tree is checked and complete, and never changes once it is built.
type Tree struct {
	Nodes    []Node // each after its parent
	Circuits []Circuit
	// HasSpares says that the last node and the last SpareCircuits circuits, which are
	// under it, are not from the files. They are for addresses that are in no circuit.
	HasSpares bool
	// Unwatched turns the measuring of TCP off, so that a benchmark can find its cost.
	Unwatched bool

	Skipped int // rows that could not be used
	// Warnings say what is wrong in the files, and how it was taken. They name the first
	// few faults of each kind and count the rest, which are in FurtherWarnings.
	Warnings, FurtherWarnings []string
}

// NameOf returns a node's name, which is empty for Root.
func (t *Tree) NameOf(node int32) string {
	if node == Root {
		return ""
	}
	return t.Nodes[node].Name
}

// Node is a shared link, such as a tower's backhaul.
type Node struct {
	Name   string
	Parent int32       // an index into Tree.Nodes, or Root
	Max    [2]aqm.Rate // by Direction; 0 if the node is not shaped
}

// Circuit is one subscriber's line.
type Circuit struct {
	ID, Name  string
	Parent    int32          // an index into Tree.Nodes, or Root
	Addresses []netip.Prefix // masked; no two circuits have the same one
	Plan      [2]Plan        // by Direction
	Devices   []Device       // those with a name or a MAC address
}

// Device is a row of a circuit. It is only shown and searched for.
type Device struct{ Name, MAC string }

// Plan is what a circuit gets in one direction.
type Plan struct {
	Min, Max aqm.Rate      // as in the file, with Min no more than Max
	AQM      aqm.Algorithm // from the sqm column; empty for the port's own
}
