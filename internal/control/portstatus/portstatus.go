// Package portstatus turns the datapath's counters into a [status.Port].
package portstatus

import (
	"math"

	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// OfBottleneck returns the part of a port's status that its bottleneck knows.
func OfBottleneck(p spec.Port, s *bottleneck.State) status.Port {
	return status.Port{
		Name: p.Name, AQM: p.Algorithm, Rate: p.Rate, Limit: p.Limit, TxPackets: s.Sent, TxBytes: s.SentBytes,
		QueuePackets: uint64(s.Queue), DevicePackets: uint64(s.Device), DelayedPackets: uint64(s.Delayed),
		AvgQueue: s.Average, Marked: s.Marked, QueueDelay: delaysOf(&s.Sojourn),
		Drops: s.Drops, Busiest: busiestOf(s.Busiest.All()),
		Duplicated: s.Impaired.Duplicated, Reordered: s.Impaired.Reordered, Corrupted: s.Impaired.Corrupted,
	}
}

func busiestOf(talkers []qdisc.Talker) (busiest []status.Talker) {
	for _, t := range talkers {
		busiest = append(busiest, status.Talker{
			Source: t.Source, Destination: t.Destination, Protocol: t.Protocol, SourcePort: t.SourcePort, DestinationPort: t.DestinationPort,
			BitsPerSecond: math.Round(t.BitsPerSecond), Flows: t.Flows, QueuePackets: t.Queued,
		})
	}
	return busiest
}

func delaysOf(h *bottleneck.Histogram) status.Delays {
	d := status.Delays{SumSeconds: h.Seconds, Buckets: []status.Bucket{}}
	for i, packets := range h.Counts {
		if packets > 0 {
			d.Packets += packets
			d.Buckets = append(d.Buckets, status.Bucket{
				From:    bottleneck.BucketStart(i).Microseconds(),
				To:      bottleneck.BucketStart(i + 1).Microseconds(),
				Packets: packets,
			})
		}
	}
	return d
}
