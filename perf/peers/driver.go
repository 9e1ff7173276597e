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

func (c *contest) startDriver() (_ *driver, err error) {
	t, err := work.NewTraffic()
	if err != nil {
		return nil, err
	}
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

func (d *driver) close() error { return errors.Join(d.orders.Close(), d.cmd.Wait()) }
