package web

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"github.com/weir-router/weir/status"
)

// discard is a client that keeps only the headers.
type discard http.Header

func (d discard) Header() http.Header       { return http.Header(d) }
func (discard) Write(b []byte) (int, error) { return len(b), nil }
func (discard) WriteHeader(int)             {}

// scraper returns a function that scrapes a router of two ports, as Prometheus would.
func scraper() func() {
	h := handler(still{Workers: make([]status.Worker, 1), Ports: []status.Port{{Name: "a"}, {Name: "b"}}}, newHistory())
	request, client := httptest.NewRequest(http.MethodGet, "/metrics", nil), discard{}
	request.Header.Set("Accept-Encoding", "gzip")
	return func() { h.ServeHTTP(client, request) }
}

func BenchmarkScrape(b *testing.B) {
	b.ReportAllocs()
	for scrape := scraper(); b.Loop(); {
		scrape()
	}
}

func TestScrapesLeaveLittleGarbage(t *testing.T) {
	if allocations := testing.AllocsPerRun(200, scraper()); allocations > 200 {
		t.Errorf("a scrape makes %.0f allocations", allocations)
	}
}

// Samples are reused, so each scrape must equal a first one.
func TestAScrapeKeepsNothingOfTheLast(t *testing.T) {
	delays := status.Delays{Packets: 7, SumSeconds: 1, Buckets: []status.Bucket{{From: 15, To: 16, Packets: 3}, {From: 16, To: 17, Packets: 4}}}
	var now status.Router
	describe := func(e *exposition) { describeRouter(e, now) }
	reused := &exposition{describe: describe}
	scrape := func(e *exposition) string {
		return regexp.MustCompile(`weir_goroutines \d+`).ReplaceAllString(get(e, "/metrics").Body.String(), "")
	}
	for _, now = range []status.Router{
		{PathReasons: []string{"x", "y"}, Ports: []status.Port{{Name: "a", QueueDelay: delays}, {Name: "b", TxPackets: 1}}},
		{Ports: []status.Port{{Name: "c"}}},
		{PathReasons: []string{"z"}, Ports: []status.Port{{Name: "d"}, {Name: "e"}, {Name: "f", QueueDelay: delays}}},
	} {
		if diff := cmp.Diff(scrape(&exposition{describe: describe}), scrape(reused)); diff != "" {
			t.Error(diff)
		}
	}
	text := scrape(reused)
	for bound, packets := range map[string]int{"1.6e-05": 3, "3.2e-05": 7, "16.777216": 7, "+Inf": 7} {
		want := fmt.Sprintf("weir_queue_delay_seconds_bucket{port=\"f\",le=%q} %d\n", bound, packets)
		if !strings.Contains(text, want) {
			t.Errorf("missing %s", want)
		}
	}
}

func TestProcessMetricsAreThoseOfTheLibrary(t *testing.T) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	want, err1 := registry.Gather()
	e := &exposition{describe: newProcess().describe}
	err2 := e.encode(t.Context(), expfmt.NewEncoder(io.Discard, expfmt.NewFormat(expfmt.TypeTextPlain)))
	if err1 != nil || err2 != nil || len(e.families) != len(want) {
		t.Fatalf("%d metrics, want %d (%v, %v)", len(e.families), len(want), err1, err2)
	}
	for i, got := range e.families {
		fixed := strings.Contains(got.GetName(), "max") || strings.Contains(got.GetName(), "start")
		if got.GetName() != want[i].GetName() || got.GetType() != want[i].GetType() || fixed && *got.Metric[0].Gauge.Value != *want[i].Metric[0].Gauge.Value {
			t.Errorf("got %v, want %v", got, want[i])
		}
	}
}
