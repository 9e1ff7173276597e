package web

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/weir-router/weir/cmd/router/internal/circuits"
	"github.com/weir-router/weir/status"
)

const (
	defaultListed = 20
	mostListed    = 1000
)

// search serves circuits.json. A query looks at every circuit, so they run one at a
// time with a pause between, and clients with the same one share its answer.
type search struct {
	router Router

	mu     sync.Mutex
	query  status.CircuitQuery
	answer []byte // nil if the router has no subscribers
	at     time.Time
}

func (s *search) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	values := r.URL.Query()
	query := status.CircuitQuery{ID: values.Get("id"), Search: values.Get("search"), Order: status.CircuitOrder(values.Get("order")), Limit: defaultListed}
	if values.Has("limit") {
		query.Limit, _ = strconv.Atoi(values.Get("limit")) // out of range after an error
	}
	if query.Limit < 1 || query.Limit > mostListed || query.Order != "" && !slices.Contains(circuits.Orders, query.Order) {
		http.Error(w, "order is traffic, delay or drops, and limit from 1 to "+strconv.Itoa(mostListed), http.StatusBadRequest)
		return
	}
	answer := s.ask(r, query)
	setJSONHeaders(w)
	if answer == nil {
		w.WriteHeader(http.StatusNoContent)
		return
	}
	_, _ = w.Write(answer) // the client has gone
}

func (s *search) ask(r *http.Request, query status.CircuitQuery) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if query == s.query && time.Since(s.at) < fresh {
		return s.answer
	}
	if r.Context().Err() != nil {
		return nil
	}
	time.Sleep(fresh - time.Since(s.at))
	s.query, s.answer = query, nil
	if found, err := s.router.Circuits(query); err == nil {
		reply := struct {
			status.Subscribers
			BusiestNames []string `json:"unmatched_busiest_names"`
		}{found, []string{}}
		for _, talker := range found.Busiest {
			reply.BusiestNames = append(reply.BusiestNames, talker.String())
		}
		s.answer, _ = json.Marshal(reply) // plain, finite values
	}
	s.at = time.Now()
	return s.answer
}

// forMetrics returns the nodes, and the circuits if those are wanted. It is nil if there are no subscribers.
func forMetrics(router Router) *status.Subscribers {
	each := router.CircuitMetrics()
	query := status.CircuitQuery{Limit: 1} // the nodes come with any answer
	if each {
		query.Limit = 0
	}
	s, err := router.Circuits(query)
	if err != nil {
		return nil
	}
	if !each {
		s.Circuits = nil
	}
	return &s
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

func describeSubscribers(e *exposition, s *status.Subscribers) {
	if s == nil {
		return
	}
	e.add("weir_circuits", "Circuits in the subscribers' file.", float64(s.Total))
	for i := range s.Nodes {
		n := &s.Nodes[i]
		e.add("weir_node_circuits", "Circuits below a node, with its parent as a label.", float64(n.Circuits), label{"node", n.Name}, label{"parent", n.Parent})
	}
	for i := range s.Circuits {
		c := &s.Circuits[i]
		e.add("weir_circuit_info", "A circuit's name and parent, as labels.", 1, label{"circuit", c.ID}, label{"name", c.Name}, label{"parent", c.Parent})
	}
	for _, m := range shareMetrics {
		for _, d := range directions {
			direction, share := label{"direction", d.name}, d.share
			for i := range s.Nodes {
				e.add(m.node, m.help, m.value(share(&s.Nodes[i].Class)), direction, label{"node", s.Nodes[i].Name})
			}
			if m.circuit == "" {
				continue
			}
			e.add(m.unmatched, m.help, m.value(share(&s.Unmatched)), direction)
			for i := range s.Circuits {
				e.add(m.circuit, m.help, m.value(share(&s.Circuits[i].Class)), label{"circuit", s.Circuits[i].ID}, direction)
			}
		}
	}
}
