package status

import (
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/spec"
)

// OfBottleneck returns the part of a port's status that its bottleneck knows.
func OfBottleneck(p spec.Port, s *bottleneck.State) Port {
	return Port{
		Name: p.Name, AQM: p.Algorithm, Rate: p.Rate, Limit: p.Limit, TxPackets: s.Sent, TxBytes: s.SentBytes,
		QueuePackets: uint64(s.Queue), DevicePackets: uint64(s.Device), DelayedPackets: uint64(s.Delayed),
		AvgQueue: s.Average, Marked: s.Marked, QueueDelay: delaysOf(&s.Waits),
		Drops: s.Drops,
	}
}
