package main

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/perf/internal/wire"
	"github.com/weir-router/weir/perf/internal/work"
)

// driver is dpdk/driver.c at work.
type driver struct {
	cmd    *exec.Cmd
	orders io.WriteCloser
	lines  *bufio.Scanner
	proofs map[string]float64
}

// eal is the arguments that start DPDK with no devices, files or huge pages set aside.
func (c *contest) eal(main int) []string {
	return []string{"-l", fmt.Sprint(c.first, ",", c.last), "--main-lcore", fmt.Sprint(main), "--no-pci", "--no-huge", "-m", "1024", "--no-shconf", "--no-telemetry"}
}

func (c *contest) startDriver(t *work.Traffic) (_ *driver, err error) {
	var data []byte
	for i := range t.Heads {
		data = append(data, t.Heads[i][:]...)
	}
	for _, p := range t.Prefixes {
		data = binary.NativeEndian.AppendUint32(data, binary.BigEndian.Uint32(p.Addr().AsSlice()))
		data = binary.NativeEndian.AppendUint32(data, uint32(p.Bits()))
	}
	file, err := os.CreateTemp("", "weir-traffic")
	if err != nil {
		return nil, err
	}
	_, err = file.Write(data)
	defer func() { err = errors.Join(err, file.Close()) }()
	if err = errors.Join(err, os.Remove(file.Name())); err != nil {
		return nil, err
	}
	d := &driver{proofs: map[string]float64{}}
	d.cmd = exec.CommandContext(c.ctx, c.driver, slices.Concat([]string{"/proc/self/fd/3"}, c.eal(c.last), []string{"--force-max-simd-bitwidth=512", "--log-level=3"})...)
	d.cmd.ExtraFiles, d.cmd.Stderr = []*os.File{file}, os.Stderr
	if d.orders, err = d.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := d.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	d.lines = bufio.NewScanner(out)
	return d, d.cmd.Start()
}

func (d *driver) turn(name string, count int) turn {
	return func() (float64, error) {
		if _, err := fmt.Fprintln(d.orders, name, count); err != nil {
			return 0, err
		}
		for d.lines.Scan() {
			var nanoseconds, proof float64
			if _, err := fmt.Sscanf(d.lines.Text(), "= %f %f", &nanoseconds, &proof); err == nil {
				d.proofs[name] = proof
				return 1e3 / nanoseconds, nil
			}
		}
		return 0, errors.New("the DPDK driver stopped")
	}
}

// timed is a turn of f, on whatever thread asks for it.
func timed(items int, f func()) turn {
	return func() (float64, error) {
		start := time.Now()
		f()
		return float64(items) / time.Since(start).Seconds() / 1e6, nil
	}
}

// pinned takes a turn on the forwarder's CPU.
func (c *contest) pinned(t turn) turn {
	return func() (rate float64, err error) {
		failed := wire.OnCPU(c.last, func() { rate, err = t() })
		return rate, errors.Join(err, failed)
	}
}

func (c *contest) inMemory() (err error) {
	traffic, err := work.NewTraffic()
	if err != nil {
		return err
	}
	pipeline, err := work.NewPipeline(traffic)
	if err != nil {
		return err
	}
	d, err := c.startDriver(traffic)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pipeline.Close(), d.orders.Close(), d.cmd.Wait()) }()
	decision, err := work.NewDecision("red")
	if err != nil {
		return err
	}
	const bursts = 1_000_000
	forwarding := func(cpus []int, sources int) turn {
		return func() (float64, error) {
			pps, err := pipeline.Run(cpus, sources, 200*time.Millisecond)
			return pps / 1e6, err
		}
	}
	across := func() (float64, error) {
		start := time.Now()
		err := work.RingTwoCores(2*bursts, c.first, c.last)
		return 2 * bursts * work.RingBurst / time.Since(start).Seconds() / 1e6, err
	}
	// The two CPUs of a shared machine are often unequal, so one worker is timed on each.
	eitherCPU := func() (float64, error) {
		a, err1 := forwarding([]int{c.first}, 2)()
		b, err2 := forwarding([]int{c.last}, 2)()
		return (a + b) / 2, errors.Join(err1, err2)
	}
	builds := []string{"rte_fib/32", "rte_fib/64", "rte_fib/256", "rte_lpm/64", "rte_lpm/256"}
	var pipelines []turn
	for _, name := range builds {
		pipelines = append(pipelines, d.turn(name, 20_000_000))
	}
	for _, row := range []struct {
		work   string
		target float64
		ours   turn
		theirs []turn
	}{
		{"decision in batches of 64 at a small weight (1/512), against rte_red", 2, c.pinned(timed(bursts*work.Burst, func() { decision.Run(bursts) })), []turn{d.turn("decision", bursts)}},
		{"ring on one core, against rte_ring", 1, c.pinned(timed(8*bursts*work.RingBurst, func() { work.RingOneCore(8 * bursts) })), []turn{d.turn("ring1", 8*bursts)}},
		{"ring across two cores, against rte_ring", 1, across, []turn{d.turn("ring2", 2*bursts)}},
		{"pipeline in memory, against DPDK's libraries", 1, forwarding([]int{c.last}, 1), pipelines},
		{"two workers, against one", 1.8, forwarding([]int{c.first, c.last}, 2), []turn{eitherCPU}},
	} {
		rates, err := c.interleave(c.rounds, append(row.theirs, row.ours)...)
		if err != nil {
			return err
		}
		peer := best(rates[:len(row.theirs)])
		if c.report(row.work, rates[len(row.theirs)], rates[peer], row.target); len(row.theirs) > 1 {
			c.note("DPDK's fastest pipeline was %s, and it forwarded %.1f%% of its packets.", builds[peer], 100*d.proofs[builds[peer]])
		}
	}
	c.note("In the decision the average settled at %.0f packets in Weir and %.0f in rte_red, between thresholds of 256 and 768.", decision.Average(0, 1), d.proofs["decision"])
	return nil
}

// curves compares the curves at one average, and then each where the overload takes it.
// The extremes of so many sides magnify noise, so the turns are short and many, on one thread.
func (c *contest) curves() error {
	const bursts = 4000
	for _, held := range []bool{true, false} {
		var names []aqm.Algorithm
		var sides []turn
		for _, info := range aqm.Algorithms() {
			if !info.HasCurve() {
				continue
			}
			d, err := work.NewDecision(info.Name)
			if err != nil {
				return err
			}
			run := map[bool]func(int){true: d.Hold, false: d.Run}[held]
			names, sides = append(names, info.Name), append(sides, timed(bursts*work.Burst, func() { run(bursts) }))
		}
		var rates [][]float64
		var err error
		failed := wire.OnCPU(c.last, func() { rates, err = c.interleave(50*c.rounds, sides...) })
		if err = errors.Join(err, failed); err != nil {
			return err
		}
		shares := standings(rates)
		fastest, slowest := floats.MaxIdx(shares), floats.MinIdx(shares)
		var slow []aqm.Algorithm
		for i, share := range shares {
			if share < 0.95*shares[fastest] {
				slow = append(slow, names[i])
			}
		}
		where := map[bool]string{true: "at one average", false: "under the overload"}[held]
		c.report("slowest curve against fastest, "+where, rates[slowest], rates[fastest], 0.95)
		c.note("Of %d curves %s, these were over 5%% slower than %s: %v.", len(names), where, names[fastest], slow)
		if !held {
			c.report("red-le as a custom curve, against the built-in", rates[slices.Index(names, aqm.Custom)], rates[slices.Index(names, "red-le")], 0.95)
		}
	}
	return nil
}
