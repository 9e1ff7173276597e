package web

import (
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/weir-router/weir/internal/build"
	"github.com/weir-router/weir/status"
)

// collector turns a status into metrics at each scrape.
type collector func() status.Router

// Describe implements prometheus.Collector. The metrics are not declared ahead.
func (collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c collector) Collect(out chan<- prometheus.Metric) {
	// emit takes labels as names and values in turn.
	emit := func(name, help string, value float64, labels ...string) {
		kind, pairs := prometheus.GaugeValue, prometheus.Labels{}
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		for ; len(labels) > 0; labels = labels[2:] {
			pairs[labels[0]] = strings.ToValidUTF8(labels[1], "?")
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("weir_"+name, help, nil, pairs), kind, value)
	}
	s := c()
	emit("build_info", "The build, as a label.", 1, "version", build.Version())
	emit("goroutines", "Goroutines in the process.", float64(runtime.NumGoroutine()))
	emit("routes", "Routes mirrored from the kernel.", float64(s.Routes))
	emit("route_resyncs_total", "Full reloads of the routes.", float64(s.Resyncs))
	emit("firewall_bypassed", "Firewall chains and policies that forwarded packets skip.", float64(len(s.Bypassed)))
	emit("warnings", "Conditions under which packets are lost or not shaped; `router status` names them.", float64(len(s.Warnings)))
	for _, path := range []status.Path{status.FastPath, status.LinuxPath} {
		emit("path", "1 for the path that forwards between the ports, and 0 for the other.", oneIf(s.Path == path), "path", string(path))
	}
	for _, reason := range distinctLabels(s.PathReasons) {
		emit("path_reason_info", "Why Linux forwards, as a label.", 1, "reason", reason)
	}
	for i, w := range s.Workers {
		emit("worker_busy_seconds_total", "Time that a worker has spent moving packets.", w.BusySeconds, "worker", strconv.Itoa(i), "cpu", strconv.Itoa(w.CPU))
	}
	for _, p := range s.Ports {
		port := func(name, help string, value float64, labels ...string) {
			emit(name, help, value, append(labels, "port", p.Name)...)
		}
		port("port_info", "How a port is driven and managed, as labels.", 1, "io", p.IO, "aqm", string(p.AQM))
		port("port_up", "Whether the port's link is up.", oneIf(p.Up))
		port("rate_bytes_per_second", "The shaped rate, or 0.", float64(p.Rate)/8)
		port("rx_packets_total", "Packets taken in for the port, from its link or from the kernel.", float64(p.RxPackets))
		port("rx_bytes_total", "Bytes taken in for the port, from its link or from the kernel.", float64(p.RxBytes))
		port("rx_missed_packets_total", "Packets that the NIC or the kernel dropped on their way to the sockets.", float64(p.Missed))
		port("tx_packets_total", "Packets sent.", float64(p.TxPackets))
		port("tx_bytes_total", "Bytes given to the device.", float64(p.TxBytes))
		port("kernel_packets_total", "Packets received and then left to the kernel.", float64(p.KernelPackets))
		port("from_kernel_packets_total", "Packets that the kernel sent by the port, taken into its bottleneck.", float64(p.FromKernel))
		port("from_kernel_bytes_total", "Bytes that the kernel sent by the port, taken into its bottleneck.", float64(p.FromKernelBytes))
		port("unshaped_packets_total", "Packets that left by the port without passing its bottleneck.", float64(p.Unshaped))
		port("marked_packets_total", "Packets marked CE.", float64(p.Marked))
		port("late_seconds_total", "Stalls of the worker while packets were due to leave.", p.LateSeconds)
		port("queue_packets", "Packets in the managed queue.", float64(p.QueuePackets))
		port("queue_average_packets", "RED's average queue, or the queue where there is none.", p.AvgQueue)
		port("queue_limit_packets", "The queue's limit.", float64(p.Limit))
		port("delayed_packets", "Packets in the delay line.", float64(p.DelayedPackets))
		for reason, n := range p.Drops.All() {
			port("dropped_packets_total", "Packets dropped, by reason.", float64(n), "reason", reason)
		}
		out <- delayHistogram(p)
	}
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

// delayHistogram has a bucket for each doubling from 16 µs to 17 s. Those bounds
// are bounds of the router's own buckets, so the counts are exact.
func delayHistogram(p status.Port) prometheus.Metric {
	buckets := map[float64]uint64{}
	for micros := int64(16); micros <= 1<<24; micros *= 2 {
		var packets uint64
		for _, b := range p.QueueDelay.Buckets {
			if b.To <= micros {
				packets += b.Packets
			}
		}
		buckets[float64(micros)/1e6] = packets
	}
	description := prometheus.NewDesc("weir_queue_delay_seconds", "Time from a packet's arrival to its leaving the token bucket.",
		nil, prometheus.Labels{"port": strings.ToValidUTF8(p.Name, "?")})
	return prometheus.MustNewConstHistogram(description, p.QueueDelay.Packets, p.QueueDelay.SumSeconds, buckets)
}
