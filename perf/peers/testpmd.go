package main

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/weir-router/weir/perf/internal/wire"
)

var errUnsupported = errors.New("this build of DPDK does not support that")

//go:embed preload/tx_budget.c
var preloadSource string

// buildPreload compiles the library that testpmd preloads, and returns its path.
func (c *contest) buildPreload(folder string) (string, error) {
	library := filepath.Join(folder, "tx_budget.so")
	cmd := exec.CommandContext(c.ctx, "gcc", "-O2", "-Wall", "-shared", "-fPIC", "-o", library, "-x", "c", "-")
	cmd.Stdin = strings.NewReader(preloadSource)
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("compiling testpmd's preload with gcc: %w\n%s", err, output)
	}
	return library, nil
}

// checkPreload reads from testpmd's output whether both of its sockets got the
// transmit budget. The loader only warns of a preload that it cannot use.
func (c *contest) checkPreload(output string) error {
	const sockets = 2
	reports := func(errno syscall.Errno) int { return strings.Count(output, fmt.Sprintf("tx budget: %d\n", errno)) }
	switch {
	case reports(0) == sockets:
		c.note("Both of testpmd's sockets were given XDP_MAX_TX_SKB_BUDGET, as Weir's are.")
	case reports(syscall.ENOPROTOOPT) == sockets:
		c.note("This kernel has no XDP_MAX_TX_SKB_BUDGET, so neither Weir nor testpmd used it.")
	default:
		return fmt.Errorf("the preload did not set XDP_MAX_TX_SKB_BUDGET on both sockets, so the comparison would be unfair; if %s is mounted noexec, set TMPDIR:\n%s", os.TempDir(), output)
	}
	return nil
}

// testpmd starts DPDK's forwarder with what Weir has on a veth. Its driver already
// uses unaligned chunks, need_wakeup and rings of 2048, and both ports draw on one
// pool, so it copies no packet. The preload adds the transmit budget.
//
// It spins even when idle, so it is kept stopped between its turns.
func (c *contest) testpmd(preload, device string, burst int) step {
	return func(s *side) error {
		cmd := exec.Command("dpdk-testpmd", append(c.eal(c.first),
			"-m", "256", // enough for its pool, and much quicker to start
			"--vdev", "net_af_xdp0,iface="+wire.In+device, "--vdev", "net_af_xdp1,iface="+wire.Out+device, "--",
			"--forward-mode=io", "--total-num-mbufs=32768", "--mbcache=512", fmt.Sprint("--burst=", burst), "--stats-period=3600")...)
		// Weir attaches its XDP program directly, so testpmd is spared libxdp's dispatcher.
		cmd.Env = append(os.Environ(), "LD_PRELOAD="+preload, "LIBXDP_SKIP_DISPATCHER=1")
		p, err := s.rig.Hub.Launch(cmd)
		if err != nil {
			return err
		}
		s.stop = func() error {
			_ = p.Kill() // it may have ended already
			<-p.Exited
			return nil
		}
		// The kernel forwards until testpmd attaches, and must not be taken for it.
		if err := s.rig.Hub.Sysctl("ipv4/ip_forward", "0"); err != nil {
			return err
		}
		for range 100 {
			if strings.Contains(p.Output(), "Shared UMEM feature not available") {
				return errUnsupported
			}
			rate, err := c.offer(s, 1000, 100*time.Millisecond)()
			if err != nil {
				return err
			}
			if rate > 0 {
				s.during = func(trial func() error) error {
					return errors.Join(p.Signal(syscall.SIGCONT), trial(), p.Signal(syscall.SIGSTOP))
				}
				s.thread, err = threadOn(p.Pid, c.last)
				return errors.Join(err, p.Signal(syscall.SIGSTOP), c.checkPreload(p.Output()))
			}
		}
		return fmt.Errorf("it forwarded nothing:\n%s", p.Output())
	}
}
