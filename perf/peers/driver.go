package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
)

// driver is one of the programs of perf/dpdk at work.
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

func (c *contest) start(program string) (_ *driver, err error) {
	d := &driver{proofs: map[string]float64{}}
	d.cmd = exec.CommandContext(c.ctx, program, append(c.eal(c.last), "--force-max-simd-bitwidth=512", "--log-level=3")...)
	d.cmd.Stderr = os.Stderr
	if d.orders, err = d.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	out, err := d.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	d.lines = bufio.NewScanner(out)
	d.lines.Buffer(nil, 16<<20) // an audit answers with a figure for each circuit
	return d, d.cmd.Start()
}

// ask gives an order, and reads the figures of its answer.
func (d *driver) ask(order string, figures ...*float64) error {
	if _, err := fmt.Fprintln(d.orders, order); err != nil {
		return err
	}
	for d.lines.Scan() {
		answer, ok := strings.CutPrefix(d.lines.Text(), "=")
		if !ok {
			continue
		}
		words := strings.NewReader(answer)
		for _, figure := range figures {
			if _, err := fmt.Fscan(words, figure); err != nil {
				return fmt.Errorf("the DPDK driver answered %.80q to %.40q: %w", answer, order, err)
			}
		}
		return nil
	}
	return errors.New("the DPDK driver stopped")
}

func (d *driver) turn(name string, count int) turn {
	return func() (float64, error) {
		var nanoseconds, proof float64
		err := d.ask(fmt.Sprint(name, " ", count), &nanoseconds, &proof)
		d.proofs[name] = proof
		return 1e3 / nanoseconds, err
	}
}

func (d *driver) close() error { return errors.Join(d.orders.Close(), d.cmd.Wait()) }
