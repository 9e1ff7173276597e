package status

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/weir-router/weir/aqm"
)

// CircuitQuery selects circuits. The zero value selects all, in the file's order.
type CircuitQuery struct {
	ID string `json:"id,omitempty"` // exactly this circuit, with its details
	// Search is part of an ID or of the name of a circuit, its parent or a device, in any
	// case and with or without accents; or an address, the start of one, or a MAC address.
	// The circuit with that very ID comes first.
	Search string       `json:"search,omitempty"`
	Order  CircuitOrder `json:"order,omitempty"`
	Limit  int          `json:"limit,omitempty"` // 0 for no limit

	Node   string `json:"node,omitempty"`   // only those below the node of this name, at any depth
	Offset int    `json:"offset,omitempty"` // how many of the first to leave out
	// Short leaves out the nodes that are not above a selected circuit.
	Short bool `json:"short,omitempty"`
}

// CircuitOrder puts the circuits with the most of something first.
type CircuitOrder string

// The orders. ByRTT goes by the subscriber's side, and the others look at both directions.
const (
	ByTraffic CircuitOrder = "traffic"
	ByDelay   CircuitOrder = "delay"
	ByDrops   CircuitOrder = "drops"
	ByRTT     CircuitOrder = "rtt"
)

// Subscribers is the answer to a CircuitQuery, as `router circuits --json` prints it.
type Subscribers struct {
	Circuits []Circuit `json:"circuits"`
	Total    int       `json:"total"`           // circuits in the tree, selected or not
	Nodes    []Node    `json:"nodes,omitempty"` // each after its parent

	// Unmatched is the traffic that is in no circuit, and Busiest its busiest addresses.
	Unmatched Class    `json:"unmatched,omitzero"`
	Busiest   []Talker `json:"unmatched_busiest,omitempty"`

	Matches int   `json:"matches"` // circuits selected, before Offset and Limit
	Files   Files `json:"files,omitzero"`
}

// Files describes the subscribers' files that are in force on a running router.
type Files struct {
	Read        time.Time `json:"read"`
	Stale       bool      `json:"stale"` // the present files were refused, and these are older
	SkippedRows int       `json:"skipped_rows"`
}

// Circuit is one subscriber's line.
type Circuit struct {
	ID        string         `json:"id"`
	Name      string         `json:"name"`
	Parent    string         `json:"parent"` // empty directly under the port
	Addresses []netip.Prefix `json:"addresses"`
	Class

	// Details is there only for a circuit that was asked for by its ID.
	Details *Details `json:"details,omitempty"`
}

// Details is what else is known of one circuit.
type Details struct {
	Diagnosis Diagnosis `json:"diagnosis"`
	Devices   []Device  `json:"devices,omitempty"`
	// The busiest of the subscriber's own hosts, and the busiest flows, of both directions.
	Hosts []Talker `json:"hosts,omitempty"`
	Flows []Talker `json:"flows,omitempty"`
}

// Device is a row of the subscribers' file.
type Device struct {
	Name string `json:"name"`
	MAC  string `json:"mac"`
}

// Diagnosis answers "why is my line slow?" for the last few seconds.
type Diagnosis struct {
	Cause Cause  `json:"cause"`
	Node  string `json:"node,omitempty"` // the one that is full
	Text  string `json:"text"`           // a sentence for people, whose wording may change
}

// Cause is what slows a circuit or a node.
type Cause string

// The causes.
const (
	NoCause        Cause = "none"
	PlanFull       Cause = "plan"
	NodeFull       Cause = "node"
	PortFull       Cause = "port"
	SubscriberSide Cause = "subscriber_side" // delay or loss between the router and the subscriber
)

// Node is a link that circuits share. Its counts include all that is below it.
type Node struct {
	Name     string `json:"name"`
	Parent   string `json:"parent"`
	Circuits int    `json:"circuits"`
	Class

	// Diagnosis is there only for the node that a query names.
	Diagnosis *Diagnosis `json:"diagnosis,omitempty"`
}

// Class is a circuit's or a node's two directions, as the subscriber sees them.
type Class struct {
	Down Share `json:"down"`
	Up   Share `json:"up"`
}

// Share is one direction of a class.
type Share struct {
	Min aqm.Rate `json:"min_bps"` // a node's is the sum of those below it, up to its maximum
	Max aqm.Rate `json:"max_bps"` // 0 if only the parents bound it

	TxPackets    uint64 `json:"tx_packets"`
	TxBytes      uint64 `json:"tx_bytes"`
	Drops        uint64 `json:"drops"`
	Marked       uint64 `json:"marked"`
	QueuePackets uint64 `json:"queue_packets"`

	// These cover about the last second.
	BitsPerSecond float64 `json:"bps"`
	DelaySeconds  float64 `json:"delay_seconds"` // the sojourn time

	// RTTSeconds is TCP's round trip from the router to where this direction leads and back,
	// without the router's own queues. It is 0 if none has been seen lately.
	RTTSeconds float64 `json:"rtt_seconds"`
	// Retransmits counts those among TCPSegments, the segments with data that were inspected.
	// A very busy router inspects only a sample.
	Retransmits uint64 `json:"retransmits"`
	TCPSegments uint64 `json:"tcp_segments"`
	// SubscriberLoss is the share of recent segments lost between the router and the subscriber.
	SubscriberLoss float64 `json:"subscriber_loss"`
}

// Reload says what a reload did to the subscribers.
type Reload struct {
	Circuits    Changes `json:"circuits"`
	Nodes       Changes `json:"nodes"`
	SkippedRows int     `json:"skipped_rows"`
}

// Changes counts circuits or nodes.
type Changes struct {
	Added   int `json:"added"`
	Removed int `json:"removed"`
	Changed int `json:"changed"`
}

func (c Changes) String() string {
	return fmt.Sprintf("%d added, %d removed, %d changed", c.Added, c.Removed, c.Changed)
}

// String is like "circuits: 12 added, 3 removed, 40 changed, 1 skipped", and names the nodes if they changed.
func (r Reload) String() string {
	text := fmt.Sprintf("circuits: %v, %d skipped", r.Circuits, r.SkippedRows)
	if r.Nodes != (Changes{}) {
		text += fmt.Sprintf("; nodes: %v", r.Nodes)
	}
	return text
}
