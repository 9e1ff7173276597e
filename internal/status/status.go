// Package status is the counters of a router or a replay as users see them. The
// JSON names are a contract: add to them, and never rename one.
package status

import (
	"iter"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/bottleneck"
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
type Drops struct {
	// On the way out by the port.
	Early    uint64 `json:"early"`
	Forced   uint64 `json:"forced"`
	Overflow uint64 `json:"overflow"`
	LinkDown uint64 `json:"link_down"`
	Device   uint64 `json:"device"`
	Handoff  uint64 `json:"handoff"`

	// On the way in by it.
	Malformed   uint64 `json:"malformed"`
	Martian     uint64 `json:"martian"`
	ReversePath uint64 `json:"rp_filter"`
	Blackhole   uint64 `json:"blackhole"`
	KernelLimit uint64 `json:"kernel_limit"`
}

// All yields each reason's name and count.
func (d Drops) All() iter.Seq2[string, uint64] {
	names := []string{"early", "forced", "overflow", "link_down", "device", "handoff", "malformed", "martian", "rp_filter", "blackhole", "kernel_limit"}
	counts := []uint64{d.Early, d.Forced, d.Overflow, d.LinkDown, d.Device, d.Handoff, d.Malformed, d.Martian, d.ReversePath, d.Blackhole, d.KernelLimit}
	return func(yield func(string, uint64) bool) {
		for i, name := range names {
			if !yield(name, counts[i]) {
				return
			}
		}
	}
}

// Total returns the drops for every reason.
func (d Drops) Total() (total uint64) {
	for _, n := range d.All() {
		total += n
	}
	return total
}

// OfBottleneck returns the part of a port's status that its bottleneck knows.
func OfBottleneck(p spec.Port, s *bottleneck.State) Port {
	return Port{
		Name: p.Name, AQM: p.Algorithm, Rate: p.Rate, Limit: p.Limit, TxPackets: s.Sent, TxBytes: s.SentBytes,
		QueuePackets: uint64(s.Queue), DevicePackets: uint64(s.Device), DelayedPackets: uint64(s.Delayed),
		AvgQueue: s.Average, Marked: s.Marked, QueueDelay: delaysOf(&s.Waits),
		Drops: Drops{Early: s.Early, Forced: s.Forced, Overflow: s.Overflow, LinkDown: s.Discarded},
	}
}
