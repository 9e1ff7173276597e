// Package status is the counters of a router or a replay as users see them. The
// JSON names are a contract: add to them, and never rename one.
package status

import (
	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/spec"
)

// Router is a router's state at one moment.
type Router struct {
	Mode          spec.Mode `json:"mode,omitempty"`
	UptimeSeconds float64   `json:"uptime_seconds"`
	Ports         []Port    `json:"ports"`
	Workers       []Worker  `json:"workers,omitempty"`
	PoolBytes     int       `json:"pool_bytes,omitempty"`
	Routes        int64     `json:"routes,omitempty"`
	Resyncs       int64     `json:"resyncs,omitempty"`
	// Bypassed lists the firewall rules that forwarded packets do not meet.
	Bypassed []string `json:"firewall_bypassed,omitempty"`
}

// Worker is one worker's state. CPU is -1 if it is not pinned.
type Worker struct {
	CPU         int     `json:"cpu"`
	BusySeconds float64 `json:"busy_seconds"`
}

// Port is one port's state.
type Port struct {
	Name  string        `json:"name"`
	IO    string        `json:"io"`
	Up    bool          `json:"up"`
	AQM   aqm.Algorithm `json:"aqm"`
	Rate  aqm.Rate      `json:"rate_bps"`
	Limit int           `json:"limit"`

	RxPackets     uint64 `json:"rx_packets"`
	RxBytes       uint64 `json:"rx_bytes"`
	TxPackets     uint64 `json:"tx_packets"`
	TxBytes       uint64 `json:"tx_bytes"`
	KernelPackets uint64 `json:"kernel_packets"`
	// Missed packets were lost in the kernel, and so are not among RxPackets.
	Missed uint64 `json:"rx_missed"`

	// The places where a packet can be waiting.
	HandoffPackets uint64 `json:"handoff_packets"`
	QueuePackets   uint64 `json:"queue_packets"`
	DevicePackets  uint64 `json:"device_queue_packets"`
	DelayedPackets uint64 `json:"delayed_packets"`

	AvgQueue   float64 `json:"avg_queue"`
	Marked     uint64  `json:"marked"`
	Drops      Drops   `json:"drops"`
	QueueDelay Delays  `json:"queue_delay"`
	// LateSeconds sums the stalls of over 2 ms during which packets were due to leave.
	LateSeconds float64 `json:"late_seconds"`
}

// Waiting returns how many packets are on their way out by the port.
func (p *Port) Waiting() uint64 {
	return p.HandoffPackets + p.QueuePackets + p.DevicePackets + p.DelayedPackets
}

// Unaccounted returns the packets received less those sent, waiting, given to
// the kernel and dropped. Anything but 0 is a bug.
func (r *Router) Unaccounted() (packets int64) {
	for i := range r.Ports {
		p := &r.Ports[i]
		packets += int64(p.RxPackets - p.TxPackets - p.Waiting() - p.KernelPackets - p.Drops.Total())
	}
	return packets
}

// Drops counts dropped packets by reason.
type Drops = drop.Counts
