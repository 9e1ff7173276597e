package web

import (
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"

	dto "github.com/prometheus/client_model/go"

	"github.com/weir-router/weir/internal/build"
	"github.com/weir-router/weir/status"
)

var version = sync.OnceValue(build.Version)

// describeRouter turns a status into metrics.
func describeRouter(e *exposition, s status.Router) {
	e.add("weir_build_info", "The build, as a label.", 1, label{"version", version()})
	e.add("weir_goroutines", "Goroutines in the process.", float64(runtime.NumGoroutine()))
	e.add("weir_routes", "Routes mirrored from the kernel.", float64(s.Routes))
	e.add("weir_route_resyncs_total", "Full reloads of the routes.", float64(s.Resyncs))
	e.add("weir_firewall_bypassed", "Firewall chains and policies that forwarded packets skip.", float64(len(s.Bypassed)))
	e.add("weir_log_dropped_total", "Log lines that could not be written.", float64(s.LogDropped))
	e.add("weir_warnings", "Conditions under which packets are lost or not shaped; `router status` names them.", float64(len(s.Warnings)))
	for _, path := range []status.Path{status.FastPath, status.LinuxPath} {
		e.add("weir_path", "1 for the path that forwards between the ports, and 0 for the other.", oneIf(s.Path == path), label{"path", string(path)})
	}
	for _, reason := range distinctLabels(s.PathReasons) {
		e.add("weir_path_reason_info", "Why Linux forwards, as a label.", 1, label{"reason", reason})
	}
	for i, w := range s.Workers {
		cpu, worker := label{"cpu", strconv.Itoa(w.CPU)}, label{"worker", strconv.Itoa(i)}
		e.add("weir_worker_busy_seconds_total", "Time that a worker has spent moving packets.", w.BusySeconds, cpu, worker)
		e.add("weir_worker_longest_gap_seconds", "The longest time between two passes of a worker that was not asleep.", w.LongestGapSeconds, cpu, worker)
	}
	for i := range s.Ports {
		describePort(e, &s.Ports[i])
	}
}

func describePort(e *exposition, p *status.Port) {
	id := label{"port", p.Name}
	e.add("weir_port_info", "How a port is driven and managed, as labels.", 1, label{"aqm", string(p.AQM)}, label{"io", p.IO}, id)
	if p.Line != "" {
		e.add("weir_line_info", "The port that holds the series of a direction of the line.", 1, label{"direction", string(p.Line)}, id)
	}
	e.add("weir_port_up", "Whether the port's link is up.", oneIf(p.Up), id)
	e.add("weir_rate_bytes_per_second", "The shaped rate, or 0.", float64(p.Rate)/8, id)
	e.add("weir_rx_packets_total", "Packets received from the link.", float64(p.RxPackets-p.FromKernel), id)
	e.add("weir_rx_bytes_total", "Bytes received from the link.", float64(p.RxBytes-p.FromKernelBytes), id)
	e.add("weir_rx_missed_packets_total", "Packets that the NIC or the kernel dropped on their way to the sockets.", float64(p.Missed), id)
	e.add("weir_rx_ring_peak_packets", "The most packets that have waited in one receive ring.", float64(p.RxRingPeak), id)
	e.add("weir_tx_packets_total", "Packets sent.", float64(p.TxPackets), id)
	e.add("weir_tx_bytes_total", "Bytes given to the device.", float64(p.TxBytes), id)
	e.add("weir_kernel_packets_total", "Packets received and then left to the kernel.", float64(p.KernelPackets), id)
	e.add("weir_from_kernel_packets_total", "Packets that the kernel sent by the port, taken into its bottleneck.", float64(p.FromKernel), id)
	e.add("weir_from_kernel_bytes_total", "Bytes that the kernel sent by the port, taken into its bottleneck.", float64(p.FromKernelBytes), id)
	e.add("weir_unshaped_packets_total", "Packets that left by the port without passing its bottleneck.", float64(p.Unshaped), id)
	e.add("weir_marked_packets_total", "Packets marked CE.", float64(p.Marked), id)
	e.add("weir_duplicated_packets_total", "Packets that the emulated link sent twice.", float64(p.Duplicated), id)
	e.add("weir_reordered_packets_total", "Packets that skipped the emulated link's delay.", float64(p.Reordered), id)
	e.add("weir_corrupted_packets_total", "Packets in which the emulated link inverted a bit.", float64(p.Corrupted), id)
	e.add("weir_late_seconds_total", "Stalls of the worker while packets were due to leave.", p.LateSeconds, id)
	e.add("weir_queue_packets", "Packets in the managed queue.", float64(p.QueuePackets), id)
	e.add("weir_queue_average_packets", "RED's average queue, or the queue where there is none.", p.AvgQueue, id)
	e.add("weir_queue_limit_packets", "The queue's limit.", float64(p.Limit), id)
	e.add("weir_delayed_packets", "Packets in the delay line.", float64(p.DelayedPackets), id)
	for reason, n := range p.Drops.All() {
		e.add("weir_dropped_packets_total", "Packets dropped, by reason.", float64(n), id, label{"reason", reason})
	}
	setDelays(e.next("weir_queue_delay_seconds", "Time from a packet's arrival to its leaving the token bucket.", dto.MetricType_HISTOGRAM, id).Histogram, p.QueueDelay)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

// distinctLabels returns each text once, since a repeated series fails the whole scrape.
func distinctLabels(texts []string) (labels []string) {
	for _, text := range texts {
		labels = append(labels, strings.ToValidUTF8(text, "?"))
	}
	slices.Sort(labels)
	return slices.Compact(labels)
}

// setDelays gives h a bucket for each doubling from 16 µs to 17 s. Those bounds
// are bounds of the router's own buckets, so the counts are exact.
func setDelays(h *dto.Histogram, delays status.Delays) {
	*h.SampleCount, *h.SampleSum = delays.Packets, delays.SumSeconds
	var packets uint64
	rest := delays.Buckets
	for i, micros := 0, int64(16); micros <= 1<<24; i, micros = i+1, 2*micros {
		for ; len(rest) > 0 && rest[0].To <= micros; rest = rest[1:] {
			packets += rest[0].Packets
		}
		if i == len(h.Bucket) {
			h.Bucket = append(h.Bucket, &dto.Bucket{UpperBound: new(float64(micros) / 1e6), CumulativeCount: new(uint64)})
		}
		*h.Bucket[i].CumulativeCount = packets
	}
}
