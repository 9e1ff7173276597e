package web

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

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

// large is a router with many circuits, each with series, that counts the looks at them.
type large struct {
	isp
	circuits []status.Circuit
	looks    *int
}

func (r large) Circuits(status.CircuitQuery) (status.Subscribers, error) {
	*r.looks++
	return status.Subscribers{Total: len(r.circuits), Circuits: r.circuits}, nil
}

// impatient is a client that hangs up after so many bytes.
type impatient struct {
	discard
	left int
}

func (c *impatient) Write(b []byte) (int, error) {
	if c.left -= len(b); c.left < 0 {
		return 0, io.ErrClosedPipe
	}
	return len(b), nil
}

func TestAbandonedScrapesCostNextToNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		router := large{isp{each: true}, make([]status.Circuit, 100_000), new(int)}
		for i := range router.circuits {
			router.circuits[i].ID = strconv.Itoa(i)
		}
		h := handler(router, newHistory())
		gone, hangUp := context.WithCancel(t.Context())
		hangUp()
		h.ServeHTTP(discard{}, httptest.NewRequestWithContext(gone, http.MethodGet, "/metrics", nil))
		if *router.looks > 0 {
			t.Error("the circuits were read for a client that had gone")
		}

		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for range 20 {
			client := &impatient{discard{}, 100_000}
			h.ServeHTTP(client, httptest.NewRequest(http.MethodGet, "/metrics", nil))
			if client.left < -100_000 {
				t.Fatalf("%d bytes were made after the client hung up", -client.left)
			}
			time.Sleep(200 * time.Millisecond)
		}
		runtime.ReadMemStats(&after)
		if megabytes := (after.TotalAlloc - before.TotalAlloc) >> 20; megabytes > 20 || *router.looks != 1 {
			t.Errorf("twenty scrapes took %d MB, and %d looks at the circuits", megabytes, *router.looks)
		}
	})
}
