package web

import (
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/weir-router/weir/status"
)

// forMetrics returns the nodes, and the circuits if those are wanted, and how long they
// serve. It is nil if there are no subscribers.
func forMetrics(router Router) (*status.Subscribers, time.Duration) {
	each := router.CircuitMetrics()
	query := status.CircuitQuery{Limit: 1} // the nodes come with any answer
	if each {
		query.Limit = 0
	}
	s, err := router.Circuits(query)
	if err != nil {
		return nil, fresh
	}
	if !each {
		s.Circuits = nil
	}
	return &s, freshFor(s.Total)
}

// shareMetric is one figure of a class, with its name for each kind of class. A
// circuit has only the main ones, since there may be 100,000.
type shareMetric struct {
	node, circuit, unmatched, help string
	value                          func(*status.Share) float64
}

var shareMetrics = []shareMetric{
	{"weir_node_tx_bytes_total", "weir_circuit_tx_bytes_total", "weir_unmatched_tx_bytes_total", "Bytes sent.",
		func(s *status.Share) float64 { return float64(s.TxBytes) }},
	{"weir_node_tx_packets_total", "weir_circuit_tx_packets_total", "weir_unmatched_tx_packets_total", "Packets sent.",
		func(s *status.Share) float64 { return float64(s.TxPackets) }},
	{"weir_node_dropped_packets_total", "weir_circuit_dropped_packets_total", "weir_unmatched_dropped_packets_total", "Packets dropped.",
		func(s *status.Share) float64 { return float64(s.Drops) }},
	{"weir_node_delay_seconds", "weir_circuit_delay_seconds", "weir_unmatched_delay_seconds", "Sojourn time over about the last second.",
		func(s *status.Share) float64 { return s.DelaySeconds }},
	{"weir_node_rtt_seconds", "weir_circuit_rtt_seconds", "", "TCP's round trip from the router to where this direction leads, or 0 if none was seen.",
		func(s *status.Share) float64 { return s.RTTSeconds }},
	{"weir_node_retransmits_total", "weir_circuit_retransmits_total", "", "Retransmissions among the TCP segments inspected.",
		func(s *status.Share) float64 { return float64(s.Retransmits) }},
	{"weir_node_tcp_segments_total", "weir_circuit_tcp_segments_total", "", "TCP segments with data that were inspected.",
		func(s *status.Share) float64 { return float64(s.TCPSegments) }},
	{"weir_node_subscriber_loss_ratio", "", "", "The share of recent TCP segments lost between the router and the subscribers.",
		func(s *status.Share) float64 { return s.SubscriberLoss }},
	{"weir_node_marked_packets_total", "", "", "Packets marked CE.",
		func(s *status.Share) float64 { return float64(s.Marked) }},
	{"weir_node_queue_packets", "", "", "Packets waiting.",
		func(s *status.Share) float64 { return float64(s.QueuePackets) }},
	{"weir_node_rate_bytes_per_second", "", "", "The maximum rate, or 0.",
		func(s *status.Share) float64 { return float64(s.Max) / 8 }},
}

var directions = []struct {
	name  string
	share func(*status.Class) *status.Share
}{
	{"down", func(c *status.Class) *status.Share { return &c.Down }},
	{"up", func(c *status.Class) *status.Share { return &c.Up }},
}

// describeSubscribers adds all but the circuits' own series.
func describeSubscribers(e *exposition, s *status.Subscribers) {
	if s == nil {
		return
	}
	e.add("weir_circuits", "Circuits in the subscribers' file.", float64(s.Total))
	e.add("weir_subscribers_skipped_rows", "Rows of the subscribers' file that could not be used.", float64(s.Files.SkippedRows))
	e.add("weir_subscribers_stale", "1 if the present files were refused, and older ones are in force.", oneIf(s.Files.Stale))
	e.add("weir_subscribers_read_timestamp_seconds", "When the files in force were read, in Unix time.", float64(s.Files.Read.Unix()))
	for i := range s.Nodes {
		n := &s.Nodes[i]
		e.add("weir_node_circuits", "Circuits below a node, with its parent as a label.", float64(n.Circuits), label{"node", n.Name}, label{"parent", n.Parent})
	}
	for _, m := range shareMetrics {
		for _, d := range directions {
			direction, share := label{"direction", d.name}, d.share
			for i := range s.Nodes {
				e.add(m.node, m.help, m.value(share(&s.Nodes[i].Class)), direction, label{"node", s.Nodes[i].Name})
			}
			if m.unmatched != "" {
				e.add(m.unmatched, m.help, m.value(share(&s.Unmatched)), direction)
			}
		}
	}
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, "\n", `\n`, `"`, `\"`)

// writeCircuits writes the circuits' series in the text format. There may be millions, so
// they are formatted a piece at a time, and no further than the client reads.
func writeCircuits(to io.Writer, circuits []status.Circuit) (err error) {
	const piece = 32 << 10
	text := make([]byte, 0, 2*piece)
	add := func(parts ...string) {
		for _, part := range parts {
			text = append(text, part...)
		}
	}
	label := func(value string) string { return labelEscapes.Replace(strings.ToValidUTF8(value, "?")) }
	family := func(name, help string, addSeries func(*status.Circuit)) {
		add("# HELP ", name, " ", help, "\n# TYPE ", name, " ", strings.ToLower(kindOf(name).String()), "\n")
		for i := 0; i < len(circuits) && err == nil; i++ {
			if addSeries(&circuits[i]); len(text) >= piece || i == len(circuits)-1 {
				_, err = to.Write(text)
				text = text[:0]
			}
		}
	}
	family("weir_circuit_info", "A circuit's name and parent, as labels.", func(c *status.Circuit) {
		add(`weir_circuit_info{circuit="`, label(c.ID), `",name="`, label(c.Name), `",parent="`, label(c.Parent), "\"} 1\n")
	})
	for _, m := range shareMetrics {
		if m.circuit == "" {
			continue
		}
		family(m.circuit, m.help, func(c *status.Circuit) {
			for _, d := range directions {
				add(m.circuit, `{circuit="`, label(c.ID), `",direction="`, d.name, `"} `)
				text = append(strconv.AppendFloat(text, m.value(d.share(&c.Class)), 'g', -1, 64), '\n')
			}
		})
	}
	return err
}
