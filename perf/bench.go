// Package perf measures Weir: micro-benchmarks as Go benchmarks, packets on a
// wire through [Bench], and other forwarders beside it in the peers program.
package perf

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/build"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/perf/internal/wire"
)

// Options say what to measure.
type Options struct {
	// Binary is the router to measure in namespaces, with Flags added to its own.
	Binary string
	Flags  []string
	// From and To, if set, are interfaces on either side of some other forwarder,
	// and MAC is where packets are sent: by default To's.
	From, To string
	MAC      net.HardwareAddr

	Trial    time.Duration
	Repeats  int
	Progress func(what string)
}

// Result is the outcome of [Bench].
type Result struct {
	Build        string  `json:"build"`
	Kernel       string  `json:"kernel"`
	CPU          string  `json:"cpu"`
	CPUs         int     `json:"cpus"`
	TrialSeconds float64 `json:"trial_seconds"`
	Rows         []Row   `json:"rows"`
}

// Row is one forwarder at one frame size. Rates are counted at the sink.
type Row struct {
	Forwarder string `json:"forwarder"`
	Frames    string `json:"frames"`
	// PPS is the median of the repeats at full load, between LeastPPS and MostPPS.
	PPS              float64 `json:"pps"`
	LeastPPS         float64 `json:"least_pps"`
	MostPPS          float64 `json:"most_pps"`
	BitsPerSecond    float64 `json:"bits_per_second"`
	OfferedPPS       float64 `json:"offered_pps"`
	GeneratorLimited bool    `json:"generator_limited"`
	// ZeroLossPPS is the highest rate at which at least half of the repeats lost
	// nothing (RFC 2544), and PartialLossPPS that at which they lost at most 0.5%.
	ZeroLossPPS    float64 `json:"zero_loss_pps"`
	PartialLossPPS float64 `json:"partial_loss_pps"`
	// The latencies are at LatencyPPS, a quarter of PPS.
	LatencyPPS float64 `json:"latency_pps"`
	P50Micros  int64   `json:"latency_p50_us"`
	P99Micros  int64   `json:"latency_p99_us"`
	P999Micros int64   `json:"latency_p999_us"`
	// Cores is the forwarding process's CPU use at full load, where there is one.
	Cores float64 `json:"cores,omitempty"`
}

type subject struct {
	name    string
	rig     *wire.Rig
	cpuTime func() time.Duration
}

// Bench loads a forwarder at three frame sizes. In namespaces it measures Linux
// with a tbf in turn with the router. It needs the privilege for XDP.
func Bench(ctx context.Context, o Options) (result Result, err error) {
	result = Result{Build: build.Version(), Kernel: host.Release(), CPU: host.CPUModel(), CPUs: runtime.NumCPU(), TrialSeconds: o.Trial.Seconds()}
	var closers []func() error
	defer func() {
		for _, closer := range slices.Backward(closers) {
			err = errors.Join(err, closer())
		}
	}()
	subjects, err := o.subjects(ctx, &closers)
	if err != nil {
		return result, err
	}
	for _, mix := range []wire.Mix{wire.Small, wire.IMIX, wire.Large} {
		o.Progress("frames: " + mix.Name)
		rows, err := o.fullLoad(ctx, subjects, mix)
		if err != nil {
			return result, err
		}
		if err := o.lossRates(ctx, subjects, mix, rows); err != nil {
			return result, err
		}
		for i, s := range subjects {
			if err := o.latency(ctx, s.rig, mix, &rows[i]); err != nil {
				return result, err
			}
		}
		result.Rows = append(result.Rows, rows...)
	}
	return result, nil
}

func (o Options) subjects(ctx context.Context, closers *[]func() error) ([]subject, error) {
	none := func() time.Duration { return 0 }
	if o.From != "" {
		to, err := netdev.Probe(o.To)
		if err != nil {
			return nil, err
		}
		if o.MAC == nil {
			o.MAC = to.MAC
		}
		rig, err := wire.OnInterfaces(o.From, o.To, o.MAC)
		if err != nil {
			return nil, err
		}
		*closers = append(*closers, rig.Close)
		return []subject{{o.From + " to " + o.To, rig, none}}, nil
	}
	var rigs [2]*wire.Rig
	for i := range rigs {
		var err error
		if rigs[i], err = wire.InNamespaces(); err != nil {
			return nil, err
		}
		*closers = append(*closers, rigs[i].Close)
	}
	router, err := rigs[0].StartWeir(ctx, o.Binary, o.Flags...)
	if err != nil {
		return nil, err
	}
	*closers = append(*closers, router.Stop)
	return []subject{{"weir", rigs[0], router.CPUTime}, {"linux tbf", rigs[1], none}}, rigs[1].UseLinux(wire.Unreached, true)
}

func (o Options) fullLoad(ctx context.Context, subjects []subject, mix wire.Mix) (rows []Row, err error) {
	trials, used := make([][]wire.Trial, len(subjects)), make([]time.Duration, len(subjects))
	for range o.Repeats {
		for i, s := range subjects {
			before := s.cpuTime()
			t, err := s.rig.Try(ctx, wire.Offer{Mix: mix, For: o.Trial})
			if err != nil {
				return nil, err
			}
			if t.Received == 0 {
				return nil, fmt.Errorf("%s: none of %d packets arrived; check the links, that --mac is the forwarder's, and that it routes 198.19.0.0/16 to the sink", s.name, t.Sent)
			}
			trials[i], used[i] = append(trials[i], t), used[i]+s.cpuTime()-before
		}
	}
	for i, all := range trials {
		slices.SortFunc(all, func(a, b wire.Trial) int { return int(a.PPS - b.PPS) })
		median := all[len(all)/2]
		rows = append(rows, Row{
			Forwarder: subjects[i].name, Frames: mix.Name, PPS: median.PPS, LeastPPS: all[0].PPS, MostPPS: all[len(all)-1].PPS,
			BitsPerSecond: median.BitsPerSecond, OfferedPPS: median.OfferedPPS, GeneratorLimited: median.GeneratorLimited(),
			Cores: used[i].Seconds() / o.Trial.Seconds() / float64(o.Repeats),
		})
	}
	return rows, nil
}

// lossRates searches all the subjects together, starting from their trials at full load.
func (o Options) lossRates(ctx context.Context, subjects []subject, mix wire.Mix, rows []Row) error {
	searches := make([]*wire.Search, len(subjects))
	for i, s := range subjects {
		searches[i] = &wire.Search{
			Full: wire.Trial{PPS: rows[i].PPS, OfferedPPS: rows[i].OfferedPPS}, Repeats: o.Repeats,
			Try: func(pps float64) (wire.Trial, error) {
				return s.rig.Try(ctx, wire.Offer{Mix: mix, PPS: pps, For: o.Trial})
			},
		}
	}
	if err := wire.Interleave(searches...); err != nil {
		return err
	}
	for i, search := range searches {
		rows[i].ZeroLossPPS, rows[i].PartialLossPPS = search.Rate(wire.ZeroLoss), search.Rate(wire.PartialLoss)
	}
	return nil
}

func (o Options) latency(ctx context.Context, rig *wire.Rig, mix wire.Mix, row *Row) error {
	row.LatencyPPS = max(row.PPS/4, 1)
	if _, err := rig.Try(ctx, wire.Offer{Mix: mix, PPS: row.LatencyPPS, For: o.Trial, Stamped: true}); err != nil {
		return err
	}
	found, err := rig.Sink.Latencies(0.5, 0.99, 0.999)
	if err == nil {
		row.P50Micros, row.P99Micros, row.P999Micros = found[0].Microseconds(), found[1].Microseconds(), found[2].Microseconds()
	}
	return err
}

// String lays the result out as a table.
func (r Result) String() string {
	rows := [][]string{{"frames", "forwarder", "Mpps", "range", "Gbit/s", "zero-loss Mpps", "latency µs p50/p99/p99.9", "cores", "limit", "0.5%-loss Mpps"}}
	for _, row := range r.Rows {
		limit, cores := "forwarder", "–"
		if row.GeneratorLimited {
			limit = "generator"
		}
		if row.Cores > 0 {
			cores = fmt.Sprintf("%.2f", row.Cores)
		}
		rows = append(rows, []string{
			row.Frames, row.Forwarder, fmt.Sprintf("%.2f", row.PPS/1e6), fmt.Sprintf("%.2f–%.2f", row.LeastPPS/1e6, row.MostPPS/1e6),
			fmt.Sprintf("%.2f", row.BitsPerSecond/1e9), fmt.Sprintf("%.2f", row.ZeroLossPPS/1e6),
			fmt.Sprintf("%d/%d/%d", row.P50Micros, row.P99Micros, row.P999Micros), cores, limit, fmt.Sprintf("%.2f", row.PartialLossPPS/1e6),
		})
	}
	return fmt.Sprintf("%s\nCounted at the sink, in trials of %g s; latency is at a quarter of the full rate.\nWhere the generator is the limit, the forwarder can do more.\n%d × %s, Linux %s\n",
		table.Render(rows), r.TrialSeconds, r.CPUs, r.CPU, r.Kernel)
}
