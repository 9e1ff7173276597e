package web

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/cmd/router/internal/trend"
	"github.com/weir-router/weir/status"
)

// still is a router whose status never changes.
type still status.Router

func (s still) Status() status.Router { return status.Router(s) }
func (still) Curve(int) []aqm.Point   { return nil }

func (still) CircuitMetrics() bool { return false }

func (still) Circuits(status.CircuitQuery) (status.Subscribers, error) {
	return status.Subscribers{}, errors.ErrUnsupported
}

func get(h http.Handler, url string) *httptest.ResponseRecorder {
	reply := httptest.NewRecorder()
	h.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, url, nil))
	return reply
}

func TestHistoryHoldsTheLastMinute(t *testing.T) {
	past := newHistory()
	h := handler(still{}, past)
	for seconds := range 101 {
		past.add(status.Router{UptimeSeconds: float64(seconds), Ports: []status.Port{{QueuePackets: uint64(seconds)}}})
	}
	for url, want := range map[string]int{"/history.json": 60, "/history.json?since=97.5": 3, "/history.json?since=100": 0} {
		var reply struct{ Samples []trend.Sample }
		err := json.Unmarshal(get(h, url).Body.Bytes(), &reply)
		if err != nil || reply.Samples == nil || len(reply.Samples) != want || want > 0 && reply.Samples[0].Ports[0].Queue != float64(101-want) {
			t.Errorf("%s: %v, and %d samples; want the last %d", url, err, len(reply.Samples), want)
		}
	}
	if code := get(h, "/history.json?since=soon").Code; code != http.StatusBadRequest {
		t.Errorf("a bad time gave status %d", code)
	}
}

func TestMetricsFollowTheStatus(t *testing.T) {
	router := still{
		Path: status.LinuxPath, PathReasons: []string{"chain \"a\"\xff", "rule 7", "chain \"a\"\xfe"}, Warnings: []string{"stalled"},
		Workers: []status.Worker{{CPU: 3, LongestGapSeconds: 0.004}},
		Ports:   []status.Port{{Name: "b", RxRingPeak: 900, RxPackets: 12, RxBytes: 1200, FromKernel: 5, FromKernelBytes: 500, Unshaped: 2}},
	}
	metrics := get(handler(router, newHistory()), "/metrics").Body.String()
	for _, want := range []string{
		`weir_path{path="fast"} 0`, `weir_path{path="linux"} 1`, `weir_warnings 1`,
		`weir_path_reason_info{reason="chain \"a\"?"} 1`, `weir_path_reason_info{reason="rule 7"} 1`,
		`weir_worker_longest_gap_seconds{cpu="3",worker="0"} 0.004`, `weir_rx_ring_peak_packets{port="b"} 900`,
		`weir_rx_packets_total{port="b"} 7`, `weir_rx_bytes_total{port="b"} 700`,
		`weir_from_kernel_packets_total{port="b"} 5`, `weir_from_kernel_bytes_total{port="b"} 500`, `weir_unshaped_packets_total{port="b"} 2`,
	} {
		if !strings.Contains(metrics, "\n"+want+"\n") {
			t.Errorf("missing %s in:\n%s", want, metrics)
		}
	}
}
