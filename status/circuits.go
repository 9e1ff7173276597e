package status

import (
	"net/netip"

	"github.com/weir-router/weir/aqm"
)

// CircuitQuery selects circuits. The zero value selects all, in the file's order.
type CircuitQuery struct {
	ID     string       `json:"id,omitempty"`     // exactly this circuit
	Search string       `json:"search,omitempty"` // part of an ID, a name or a parent, in any case; or an address
	Order  CircuitOrder `json:"order,omitempty"`
	Limit  int          `json:"limit,omitempty"` // 0 for no limit
}

// CircuitOrder puts the circuits with the most of something first.
type CircuitOrder string

// The orders. Each looks at both directions.
const (
	ByTraffic CircuitOrder = "traffic"
	ByDelay   CircuitOrder = "delay"
	ByDrops   CircuitOrder = "drops"
)

// Subscribers is the answer to a CircuitQuery, as `router circuits --json` prints it.
type Subscribers struct {
	Circuits []Circuit `json:"circuits"`
	Total    int       `json:"total"`           // circuits in the tree, selected or not
	Nodes    []Node    `json:"nodes,omitempty"` // all of them, each after its parent

	// Unmatched is the default class, and Busiest its busiest addresses.
	Unmatched Class    `json:"unmatched,omitzero"`
	Busiest   []Talker `json:"unmatched_busiest,omitempty"`
}

// Circuit is one subscriber's line.
type Circuit struct {
	ID        string         `json:"id"`
	Name      string         `json:"name"`
	Parent    string         `json:"parent"` // empty directly under the port
	Addresses []netip.Prefix `json:"addresses"`
	Class
}

// Node is a link that circuits share. Its counts include all that is below it.
type Node struct {
	Name     string `json:"name"`
	Parent   string `json:"parent"`
	Circuits int    `json:"circuits"`
	Class
}

// Class is a circuit's or a node's two directions, as the subscriber sees them.
type Class struct {
	Down Share `json:"down"`
	Up   Share `json:"up"`
}

// Share is one direction of a class.
type Share struct {
	Min aqm.Rate `json:"min_bps"` // in force, so less than the file's where minimums oversubscribe a parent
	Max aqm.Rate `json:"max_bps"` // 0 if only the parents bound it

	TxPackets    uint64 `json:"tx_packets"`
	TxBytes      uint64 `json:"tx_bytes"`
	Drops        uint64 `json:"drops"`
	Marked       uint64 `json:"marked"`
	QueuePackets uint64 `json:"queue_packets"`

	// These cover about the last second.
	BitsPerSecond float64 `json:"bps"`
	DelaySeconds  float64 `json:"delay_seconds"` // the sojourn time
}
