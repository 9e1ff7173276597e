package web

import (
	"context"
	"encoding/json"
	"net/http"
	"sync"
	"time"

	"github.com/weir-router/weir/cmd/router/internal/trend"
	"github.com/weir-router/weir/status"
)

// mostRecorded is the most circuits whose past is kept. With more, only the nodes' is.
const mostRecorded = 300_000

// classHistory is the last minutes of the circuits and nodes, recorded whether or not anyone watches.
type classHistory struct {
	began time.Time

	mu      sync.Mutex
	classes trend.Classes
}

// record samples the router until ctx ends.
func (h *classHistory) record(ctx context.Context, router Router) {
	query := status.CircuitQuery{Limit: 1} // until it is known how many there are
	for {
		s, _ := router.Circuits(query) // empty if there are no subscribers
		if query.Limit == 1 && s.Total > 1 && s.Total <= mostRecorded {
			query.Limit = 0
			continue
		}
		if s.Total > mostRecorded {
			query.Limit, s.Circuits = 1, nil
		}
		h.mu.Lock()
		h.classes.Add(time.Since(h.began), &s)
		h.mu.Unlock()
		select {
		case <-ctx.Done():
			return
		case <-time.After(trend.ClassPeriod(min(s.Total, mostRecorded) + len(s.Nodes))):
		}
	}
}

// ServeHTTP gives the samples of ?circuit=ID or of ?node=NAME.
func (h *classHistory) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name := trend.ClassName{Circuit: r.URL.Query().Get("circuit"), Node: r.URL.Query().Get("node")}
	h.mu.Lock()
	samples := h.classes.Of(name, time.Since(h.began))
	h.mu.Unlock()
	setJSONHeaders(w)
	_ = json.NewEncoder(w).Encode(map[string][]trend.ClassSample{"samples": samples}) // the client has gone
}
