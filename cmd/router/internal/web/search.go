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
	number := func(key string, otherwise int) int {
		if !values.Has(key) {
			return otherwise
		}
		n, err := strconv.Atoi(values.Get(key))
		if err != nil {
			return -1
		}
		return n
	}
	query := status.CircuitQuery{
		ID: values.Get("id"), Search: values.Get("search"), Node: values.Get("node"), Order: status.CircuitOrder(values.Get("order")),
		Limit: number("limit", defaultListed), Offset: number("offset", 0), Short: values.Has("short"),
	}
	if query.Limit < 1 || query.Limit > mostListed || query.Offset < 0 || query.Order != "" && !slices.Contains(circuits.Orders, query.Order) {
		http.Error(w, "order is traffic, delay, drops or rtt, offset from 0, and limit from 1 to "+strconv.Itoa(mostListed), http.StatusBadRequest)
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
			HostNames    []string `json:"host_names,omitempty"`
			FlowNames    []string `json:"flow_names,omitempty"`
		}{Subscribers: found, BusiestNames: namesOf(found.Busiest)}
		if len(found.Circuits) == 1 && found.Circuits[0].Details != nil {
			reply.HostNames, reply.FlowNames = namesOf(found.Circuits[0].Details.Hosts), namesOf(found.Circuits[0].Details.Flows)
		}
		s.answer, _ = json.Marshal(reply) // plain, finite values
	}
	s.at = time.Now()
	return s.answer
}

func namesOf(talkers []status.Talker) []string {
	names := make([]string, len(talkers))
	for i, t := range talkers {
		names[i] = t.String()
	}
	return names
}
