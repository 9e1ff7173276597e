// Package status is the counters of a router or a replay, as dataplane.Router.Status
// returns them and `router status --json` prints them. Counts run from the
// router's start. A release may add fields and JSON keys, and never renames one.
package status

import (
	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

// Router is a router's state at one moment.
type Router struct {
	Mode          spec.Mode `json:"mode,omitempty"` // empty in a replay
	UptimeSeconds float64   `json:"uptime_seconds"`
	Ports         []Port    `json:"ports"` // in the configuration's order
	Workers       []Worker  `json:"workers,omitempty"`
	PoolBytes     int       `json:"pool_bytes,omitempty"` // the memory that holds frames
	Routes        int64     `json:"routes,omitempty"`     // in the fast path's tables
	Resyncs       int64     `json:"resyncs,omitempty"`    // times that the routes were read again in full
	// Path says what forwards packets between the ports, and PathReasons why that
	// is Linux. The ports' bottlenecks shape them either way.
	Path        Path     `json:"path,omitempty"`
	PathReasons []string `json:"path_reasons,omitempty"`
	// Bypassed lists the firewall rules that forwarded packets do not meet.
	Bypassed []string `json:"firewall_bypassed,omitempty"`
	// Warnings lists the conditions under which packets are lost or not shaped.
	Warnings []string `json:"warnings,omitempty"`
	// LogDropped counts the log's lines that were dropped, because its reader was too slow or had gone.
	LogDropped uint64 `json:"log_dropped,omitempty"`
}

// Path is a way from one port to another.
type Path string

// The paths.
const (
	FastPath  Path = "fast"
	LinuxPath Path = "linux"
)

// Worker is one worker's state. CPU is -1 if it is not pinned.
type Worker struct {
	CPU         int     `json:"cpu"`
	BusySeconds float64 `json:"busy_seconds"` // time spent on packets, not idle
	// LongestGapSeconds is the longest time between two looks at the receive rings,
	// other than asleep. A long one means that the worker was kept from its CPU.
	LongestGapSeconds float64 `json:"longest_gap_seconds"`
	Priority          int     `json:"priority,omitempty"` // real-time, or 0
}

// Direction is one of a line's two.
type Direction string

// The directions.
const (
	Download Direction = "download"
	Upload   Direction = "upload"
)

// Shared is the IO of a bottleneck that stands before several ports: a line's download,
// or the subscribers' upload. It is listed after the ports. The packets that it has passed
// on count both as received and as sent, so the totals over all of them still add up.
const Shared = "shared"

// Label returns the port's name, and its direction if that does not show it.
func (p *Port) Label() string {
	if p.Line == "" || string(p.Line) == p.Name {
		return p.Name
	}
	return p.Name + " (" + string(p.Line) + ")"
}

// Port is one port's state.
type Port struct {
	Name  string        `json:"name"`
	IO    string        `json:"io"` // xdp-zerocopy, xdp-copy, xdp-generic, packet or shared
	Up    bool          `json:"up"` // whether the link has carrier
	AQM   aqm.Algorithm `json:"aqm"`
	Rate  aqm.Rate      `json:"rate_bps"`       // 0 if the port is not shaped
	Limit int           `json:"limit"`          // the most packets that the queue holds
	Line  Direction     `json:"line,omitempty"` // the direction of the line that this is, if any

	// RxPackets and RxBytes are all that the router took in for the port: from its
	// link, and the FromKernel packets that Linux sent by it.
	RxPackets       uint64 `json:"rx_packets"`
	RxBytes         uint64 `json:"rx_bytes"`
	TxPackets       uint64 `json:"tx_packets"`
	TxBytes         uint64 `json:"tx_bytes"`
	KernelPackets   uint64 `json:"kernel_packets"` // received here and punted to Linux
	FromKernel      uint64 `json:"from_kernel_packets"`
	FromKernelBytes uint64 `json:"from_kernel_bytes"`
	// Unshaped packets left by the port without passing its bottleneck, while a worker was stalled.
	Unshaped uint64 `json:"unshaped_packets"`
	// Missed packets were lost in the NIC or the kernel, and so are not among RxPackets.
	Missed uint64 `json:"rx_missed"`
	// RxRingPeak is the most packets that have waited in one AF_XDP receive ring.
	RxRingPeak int `json:"rx_ring_peak"`

	// The places where a packet can be waiting.
	HandoffPackets uint64 `json:"handoff_packets"`      // on the way to the port's worker, or to Linux
	QueuePackets   uint64 `json:"queue_packets"`        // in the managed queue
	DevicePackets  uint64 `json:"device_queue_packets"` // behind the managed queue, and not yet taken by the device
	DelayedPackets uint64 `json:"delayed_packets"`      // in the delay line

	AvgQueue   float64 `json:"avg_queue"` // RED's moving average of the queue, in packets
	Marked     uint64  `json:"marked"`    // packets marked with ECN instead of dropped
	Drops      Drops   `json:"drops"`
	QueueDelay Delays  `json:"queue_delay"` // of the packets that have left the queue
	// Busiest lists up to eight flows or hosts, if the port isolates them, from the busiest down.
	Busiest []Talker `json:"busiest,omitempty"`
	// What the emulated link did to packets. A duplicate is one more packet to send.
	Duplicated uint64 `json:"duplicated"`
	Reordered  uint64 `json:"reordered"`
	Corrupted  uint64 `json:"corrupted"`
	// LateSeconds sums the stalls of over 2 ms during which packets were due to leave.
	LateSeconds float64 `json:"late_seconds"`
}

// Waiting returns how many packets are on their way out by the port.
func (p *Port) Waiting() uint64 {
	return p.HandoffPackets + p.QueuePackets + p.DevicePackets + p.DelayedPackets
}

// Unaccounted returns the packets received or made as duplicates, less those sent, waiting, given to
// the kernel and dropped. Anything but 0 is a bug.
func (r *Router) Unaccounted() (packets int64) {
	for i := range r.Ports {
		p := &r.Ports[i]
		packets += int64(p.RxPackets + p.Duplicated - p.TxPackets - p.Waiting() - p.KernelPackets - p.Drops.Total())
	}
	return packets
}
