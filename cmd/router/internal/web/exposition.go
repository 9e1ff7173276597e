package web

import (
	"bytes"
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/weir-router/weir/status"
)

// exposition serves metrics from one set of Prometheus's messages, which each
// scrape overwrites. The library's registry would build them anew, and every
// garbage collection that this causes stops the workers.
type exposition struct {
	describe func(*exposition) // adds every sample
	// circuits, if it is set, returns those that get series of their own after the samples.
	circuits func() []status.Circuit

	mu       sync.Mutex
	families []*dto.MetricFamily // in order of name
}

type label struct{ name, value string }

func kindOf(name string) dto.MetricType {
	if strings.HasSuffix(name, "_total") {
		return dto.MetricType_COUNTER
	}
	return dto.MetricType_GAUGE
}

// add adds a sample of a gauge, or of a counter if its name says so. Labels come
// in order of name, and a metric always has the same ones.
func (e *exposition) add(name, help string, value float64, labels ...label) {
	if kindOf(name) == dto.MetricType_COUNTER {
		*e.next(name, help, dto.MetricType_COUNTER, labels...).Counter.Value = value
	} else {
		*e.next(name, help, dto.MetricType_GAUGE, labels...).Gauge.Value = value
	}
}

// next adds a sample, and returns it for its value to be set.
func (e *exposition) next(name, help string, kind dto.MetricType, labels ...label) *dto.Metric {
	at, found := slices.BinarySearchFunc(e.families, name, func(f *dto.MetricFamily, name string) int { return strings.Compare(*f.Name, name) })
	if !found {
		e.families = slices.Insert(e.families, at, &dto.MetricFamily{Name: new(name), Help: new(help), Type: new(kind)})
	}
	family := e.families[at]
	n := len(family.Metric)
	family.Metric = slices.Grow(family.Metric, 1)[:n+1] // where an earlier scrape may have left a sample
	if family.Metric[n] == nil {
		family.Metric[n] = newSample(kind, labels)
	}
	for i, pair := range family.Metric[n].Label {
		*pair.Value = strings.ToValidUTF8(labels[i].value, "?")
	}
	return family.Metric[n]
}

func newSample(kind dto.MetricType, labels []label) *dto.Metric {
	sample := new(dto.Metric)
	for _, l := range labels {
		sample.Label = append(sample.Label, &dto.LabelPair{Name: new(l.name), Value: new(string)})
	}
	switch kind {
	case dto.MetricType_COUNTER:
		sample.Counter = &dto.Counter{Value: new(float64)}
	case dto.MetricType_HISTOGRAM:
		sample.Histogram = &dto.Histogram{SampleCount: new(uint64), SampleSum: new(float64)}
	default:
		sample.Gauge = &dto.Gauge{Value: new(float64)}
	}
	return sample
}

func (e *exposition) encode(ctx context.Context, to expfmt.Encoder) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := ctx.Err(); err != nil { // the client gave up while it waited
		return err
	}
	for _, family := range e.families {
		family.Metric = family.Metric[:0]
	}
	e.describe(e)
	for _, family := range e.families {
		if len(family.Metric) == 0 {
			continue
		}
		if err := to.Encode(family); err != nil {
			return err
		}
	}
	return nil
}

// replies hold what is being sent, so that a slow client holds no lock.
var replies = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// ServeHTTP answers a scrape. It does not compress, since a compressor takes a
// megabyte to save a few kilobytes.
func (e *exposition) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	reply := replies.Get().(*bytes.Buffer)
	defer replies.Put(reply)
	reply.Reset()
	format := expfmt.NegotiateAccept(r.Header, expfmt.DefaultAcceptedFormats()...)
	var circuits []status.Circuit
	if e.circuits != nil && r.Context().Err() == nil {
		circuits = e.circuits()
	}
	if len(circuits) > 0 {
		format = expfmt.NewFormat(expfmt.TypeTextPlain)
	}
	// No name needs escaping, which would copy every family.
	if err := e.encode(r.Context(), expfmt.NewEncoder(reply, format.WithEscapingScheme(model.NoEscaping))); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", string(format))
	if _, err := w.Write(reply.Bytes()); err == nil && len(circuits) > 0 {
		_ = writeCircuits(w, circuits) // the client has gone
	}
}
