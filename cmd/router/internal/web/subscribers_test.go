package web

import (
	"net/http"
	"strings"
	"testing"

	"github.com/weir-router/weir/status"
)

// isp is a router with one circuit, whose name says what was asked.
type isp struct {
	still
	each bool
}

func (r isp) CircuitMetrics() bool { return r.each }

func (isp) Circuits(q status.CircuitQuery) (status.Subscribers, error) {
	const tower = "To\"wer\\\n"
	class := status.Class{Down: status.Share{TxBytes: 7}, Up: status.Share{Drops: 3}}
	return status.Subscribers{
		Total: 1, Unmatched: class, Nodes: []status.Node{{Name: tower, Circuits: 1, Class: class}},
		Circuits: []status.Circuit{{ID: "c", Name: q.Search + string(q.Order), Parent: tower, Class: class}},
	}, nil
}

func TestNodesHaveMetricsAndCircuitsOnRequest(t *testing.T) {
	for _, each := range []bool{false, true} {
		metrics := get(handler(isp{each: each}, newHistory()), "/metrics").Body.String()
		for line, want := range map[string]bool{
			`weir_circuits 1`: true,
			`weir_node_tx_bytes_total{direction="down",node="To\"wer\\\n"} 7`:  true,
			`weir_unmatched_dropped_packets_total{direction="up"} 3`:           true,
			`weir_circuit_dropped_packets_total{circuit="c",direction="up"} 3`: each,
			`weir_circuit_info{circuit="c",name="",parent="To\"wer\\\n"} 1`:    each,
		} {
			if strings.Contains(metrics, "\n"+line+"\n") != want {
				t.Errorf("circuit_metrics = %t: wrong about %s", each, line)
			}
		}
	}
}

func TestCircuitsAreServedByQuery(t *testing.T) {
	h := handler(isp{}, newHistory())
	for _, c := range [][2]string{{"search=a%26b&order=drops", `"a\u0026bdrops"`}, {"order=delay", `"name":"delay"`}, {"order=size", "order is"}, {"limit=0", "limit from"}} {
		if got := get(h, "/circuits.json?"+c[0]).Body.String(); !strings.Contains(got, c[1]) {
			t.Errorf("%s: %s", c[0], got)
		}
	}
	if code := get(handler(still{}, newHistory()), "/circuits.json").Code; code != http.StatusNoContent {
		t.Errorf("without subscribers the status is %d", code)
	}
}
