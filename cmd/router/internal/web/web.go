// Package web serves a router's metrics, its health and its live page. It only reads.
package web

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	stdlog "log"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/net/netutil"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/status"
)

const (
	maxClients = 256
	timeout    = 5 * time.Second
)

// page is the live page's files. They need no build step, and fetch nothing from elsewhere.
//
//go:embed page
var page embed.FS

// Router is what is watched.
type Router interface {
	Status() status.Router
	Curve(port int) []aqm.Point
	// Circuits fails if there are no subscribers.
	Circuits(status.CircuitQuery) (status.Subscribers, error)
	// CircuitMetrics says whether each circuit gets series of its own.
	CircuitMetrics() bool
}

// Listen opens the address.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("http: %w; choose another address or port", err)
	}
	return netutil.LimitListener(listener, maxClients), nil
}

// Serve answers until ctx ends.
func Serve(ctx context.Context, listener net.Listener, router Router, log zerolog.Logger) {
	var recording sync.WaitGroup
	defer recording.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	past := newHistory()
	recording.Go(func() { past.record(ctx, router.Status) })
	recording.Go(func() { past.classes.record(ctx, router) })
	server := &http.Server{
		Handler: handler(router, past), ReadTimeout: timeout, WriteTimeout: timeout, IdleTimeout: 2 * timeout,
		MaxHeaderBytes: 16 << 10, ErrorLog: stdlog.New(io.Discard, "", 0),
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })() // Serve reports the outcome
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		log.Error().Err(err).Msg("the web server has stopped; forwarding goes on")
	}
}

// liveJSON is a status and, for each port, what else the page draws.
func liveJSON(s status.Router, router Router) []byte {
	reply := struct {
		status.Router
		Curves       [][]aqm.Point `json:"curves"`
		BusiestNames [][]string    `json:"busiest_names"`
	}{Router: s}
	for i := range s.Ports {
		reply.Curves = append(reply.Curves, router.Curve(i))
		reply.BusiestNames = append(reply.BusiestNames, namesOf(s.Ports[i].Busiest))
	}
	text, _ := json.Marshal(reply) // plain, finite values
	return text
}

func setJSONHeaders(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
}

// The handlers ignore errors in writing, which only mean that the client has gone.
func handler(router Router, past *history) http.Handler {
	state := cached(router.Status)
	live := cached(func() []byte { return liveJSON(state(), router) })
	subscribers := cachedFor(func() (*status.Subscribers, time.Duration) { return forMetrics(router) })
	process := newProcess()
	metrics := &exposition{describe: func(e *exposition) {
		process.describe(e)
		describeRouter(e, state())
		describeSubscribers(e, subscribers())
	}}
	metrics.circuits = func() []status.Circuit {
		if s := subscribers(); s != nil {
			return s.Circuits
		}
		return nil
	}

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		for _, p := range state().Ports {
			if !p.Up {
				http.Error(w, p.Name+" is down", http.StatusServiceUnavailable)
				return
			}
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	mux.HandleFunc("GET /live.json", func(w http.ResponseWriter, _ *http.Request) {
		setJSONHeaders(w)
		_, _ = w.Write(live())
	})
	mux.Handle("GET /history.json", past)
	mux.Handle("GET /circuits.json", &search{router: router})
	mux.Handle("GET /class-history.json", &past.classes)
	files, _ := fs.Sub(page, "page") // the name is valid
	mux.HandleFunc("GET /", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; connect-src 'self'; img-src data:")
		w.Header().Set("Cache-Control", "no-cache")
		http.FileServerFS(files).ServeHTTP(w, r)
	})
	return mux
}
