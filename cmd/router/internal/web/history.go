package web

import (
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/weir-router/weir/cmd/router/internal/trend"
	"github.com/weir-router/weir/status"
)

// history is the last minute, recorded whether or not anyone watches, so that
// the page opens with its charts drawn.
type history struct {
	mu      sync.Mutex
	samples trend.History

	classes classHistory
}

func newHistory() *history {
	return &history{samples: trend.History{Keep: time.Minute}, classes: classHistory{began: time.Now()}}
}

func (h *history) add(s status.Router) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples.Add(s)
}

// record samples the router until ctx ends.
func (h *history) record(ctx context.Context, read func() status.Router) {
	ticker := time.NewTicker(trend.Period)
	defer ticker.Stop()
	for {
		h.add(read())
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// ServeHTTP gives the samples, or with ?since=UPTIME only the later ones.
func (h *history) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var since float64
	if r.URL.Query().Has("since") {
		var err error
		since, err = strconv.ParseFloat(r.URL.Query().Get("since"), 64)
		if err != nil {
			http.Error(w, "since is an uptime in seconds, such as 12.5", http.StatusBadRequest)
			return
		}
	}
	h.mu.Lock()
	samples := h.samples.Since(since)
	h.mu.Unlock()
	setJSONHeaders(w)
	_ = json.NewEncoder(w).Encode(map[string][]trend.Sample{"samples": samples}) // the client has gone
}
