package e2e

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/status"
)

// The testbed makes its own namespaces; the tests start it from an empty one.
func emptyHost(t *testing.T) *lab.Host { return bridged(t).Hub }

func readCSV(t *testing.T, folder string) (rows []map[string]string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(folder, "results.csv"))
	must(t, err)
	records, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
	must(t, err)
	for _, record := range records[1:] {
		row := map[string]string{}
		for i, name := range records[0] {
			row[name] = record[i]
		}
		rows = append(rows, row)
	}
	return rows
}

func figure(t *testing.T, row map[string]string, name string) float64 {
	t.Helper()
	v, err := strconv.ParseFloat(row[name], 64)
	must(t, err)
	return v
}

func scenarioFile(t *testing.T, text string) (path, out string) {
	folder := t.TempDir()
	must(t, os.WriteFile(folder+"/s.toml", []byte(text), 0o600))
	return folder + "/s.toml", folder + "/out"
}

// children lists the processes that a process has started.
func children(pid int) (pids []int) {
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		text, _ := os.ReadFile(path)
		if _, rest, _ := strings.Cut(string(text), ") "); len(rest) > 2 && strings.HasPrefix(rest[2:], fmt.Sprint(pid, " ")) {
			child, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			pids = append(pids, child)
		}
	}
	return pids
}

func TestDemo(t *testing.T) {
	t.Parallel()
	out := run(t, emptyHost(t), "%s demo", binary)
	var unmanaged, managed int
	_, drops, _ := strings.Cut(out, "early drops")
	if _, err := fmt.Sscan(drops, &unmanaged, &managed); err != nil || unmanaged != 0 || managed == 0 {
		t.Errorf("RED-LE should drop early, and drop-tail should not:\n%s", out)
	}
	contains(t, out, map[bool]string{true: "xdp-copy", false: "packet"}[host.MayLoadXDP()])
}

const everything = `name = "=cmd|<script>alert(1)</script>"
title = "<img src=http://127.0.0.1:9/x>"
algorithms = ["droptail", "@</svg><b>mine"]
flows = [2]
duration = "2s"
repeats = 2
flow_series = true
rtt = "10ms"
[bottleneck]
rate = "4mbit"
[[algorithm]]
label = "@</svg><b>mine"
curve = "0.5 + x"
min_th = 1
max_th = 50
weight = 0.5
[[traffic]]
[[traffic]]
flows = 1
rtt = "30ms"
congestion = "reno"
stop = "1500ms"
[[traffic]]
kind = "udp"
rate = "300kbit"
[[traffic]]
kind = "web"
size = "2kb"
[[traffic]]
kind = "probe"
[[change]]
at = "1s"
rate = "2mbit"
[[claim]]
text = "mine is quicker"
algorithm = "@</svg><b>mine"
measure = "delay_mean_ms"
`

// The rates and delays of algorithms are checked in virtual time. These tests assert
// only what a busy machine cannot change, so they keep starved cells.
func TestRunInterruptResumeAndReport(t *testing.T) {
	t.Parallel()
	h := emptyHost(t)
	path, out := scenarioFile(t, everything)
	first := launch(t, h, binary, "testbed", "run", path, "--out", out, "--parallel", "1", "--keep-starved", "--set", "ecn=true")
	eventually(t, time.Minute, "a second cell is under way", func() bool { return strings.Contains(first.Output(), "done:") && len(children(first.Pid)) > 0 })
	routers := children(first.Pid)
	must(t, first.Signal(os.Interrupt))
	contains(t, fmt.Sprint(first.Result()), "exit status 1", "cells kept")
	for _, pid := range routers {
		if syscall.Kill(pid, 0) == nil {
			t.Errorf("process %d, which holds a namespace, is still there", pid)
		}
	}
	other, _ := try(t, h, "%s testbed run %s --out %s --seed 2", binary, path, out)
	contains(t, other, "--overwrite")
	contains(t, run(t, h, "%s testbed run %s --out %s --keep-starved --set ecn=true", binary, path, out), "resuming", "mine is quicker: ")
	again, _ := try(t, h, "%s testbed run %s --out %s --set ecn=true", binary, path, out)
	contains(t, again, "--overwrite")

	rows := readCSV(t, out)
	if len(rows) != 2 || rows[1]["experiment"] != "'=cmd|<script>alert(1)</script>" || rows[1]["algorithm"] != "'@</svg><b>mine" || rows[1]["repeats"] != "2" {
		t.Fatalf("%q", rows)
	}
	for _, name := range []string{"mean_queue", "mean_avg", "goodput_mbit", "delay_p99_ms", "jain", "marked", "probe_promptness", "fct_promptness", "delay_mean_ms_ci95", "tcp_delay_ms"} {
		if figure(t, rows[1], name) <= 0 {
			t.Errorf("%s is %s", name, rows[1][name])
		}
	}
	series, err := os.ReadFile(filepath.Join(out, "flows.csv"))
	must(t, err)
	if !regexp.MustCompile(`(?m),3,[0-9.]+,[1-9][0-9]*,([3-9][0-9]|[1-9][0-9]{2,})[0-9.]*$`).Match(series) {
		t.Errorf("the third flow never has a window and a round trip of 30 ms or more:\n%s", series)
	}
	needXDP(t) // Chromium does not run in a bare user namespace
	browse(t, "file://"+out+"/report.html", `document.querySelectorAll("figure svg").length == 7 && !document.querySelector("script, img, b") &&
		[...document.querySelectorAll("figure svg")].every(s => s.getBoundingClientRect().height > 100 && s.querySelectorAll("path").length > 10 && s.textContent.includes("<b>mine")) &&
		[...document.querySelectorAll("figure text")].every(t => t.getBoundingClientRect().right <= t.closest("svg").getBoundingClientRect().right) &&
		document.body.innerText.includes("<script>alert(1)</script>")`)
}

func TestStarvedCellRunsAgainOrIsMarked(t *testing.T) {
	t.Parallel()
	for flag, want := range map[string]string{"--keep-starved=false": "so it will run again", "--keep-starved": "1 of 1 cells were starved"} {
		path, out := scenarioFile(t, "duration = \"1s\"\n[bottleneck]\nrate = \"2mbit\"")
		p := launch(t, emptyHost(t), binary, "testbed", "run", path, "--out", out, flag)
		eventually(t, time.Minute, "a router starts", func() bool { return len(children(p.Pid)) > 0 })
		router := children(p.Pid)[0]
		for start := time.Now(); time.Since(start) < time.Minute && syscall.Kill(router, syscall.SIGSTOP) == nil; time.Sleep(50 * time.Millisecond) {
			time.Sleep(150 * time.Millisecond)
			_ = syscall.Kill(router, syscall.SIGCONT)
		}
		eventually(t, time.Minute, want, func() bool { return strings.Contains(p.Output(), want) })
		if flag != "--keep-starved" {
			eventually(t, time.Minute, "another router starts", func() bool { return len(children(p.Pid)) > 0 || strings.Contains(p.Output(), "done:") })
			_ = p.Signal(os.Interrupt) // it may have ended
		}
		<-p.Exited
	}
}

// Both count payload, which on a link that loses nothing is a fixed share of the
// bytes that the router sent, however slowly the machine ran.
func TestIperfAgreesWithTheBuiltInTraffic(t *testing.T) {
	needTools(t, "iperf3")
	h := emptyHost(t)
	t.Setenv("TMPDIR", t.TempDir()) // where the standing network is recorded
	contains(t, run(t, h, "%s testbed up --rate 20mbit --rtt 2ms --aqm droptail --limit 5000", binary), "198.18.2.2")
	defer func() {
		run(t, h, "%s testbed down", binary)
		out, _ := try(t, h, "%s testbed exec client true", binary)
		contains(t, out, "no testbed is standing")
	}()
	twice, _ := try(t, h, "%s testbed up", binary)
	contains(t, twice, "already standing")
	contains(t, run(t, h, "%s testbed exec router %[1]s status", binary), "20mbit")

	path, out := scenarioFile(t, "duration = \"2s\"\nrtt = \"2ms\"\nalgorithms = [\"droptail\"]\nflows = [1]\n"+
		"[bottleneck]\nrate = \"20mbit\"\nlimit = 5000\n[[traffic]]\nstart = \"500ms\"\nstop = \"1s\"")
	builtIn := launch(t, h, binary, "testbed", "run", path, "--out", out, "--keep-starved")
	server := launch(t, h, binary, "testbed", "exec", "server", "iperf3", "-s", "-1", "--forceflush")
	eventually(t, time.Minute, "iperf3 listens", func() bool { return strings.Contains(server.Output(), "listening") })
	var iperf struct {
		End struct {
			Received struct{ Bytes float64 } `json:"sum_received"`
		}
	}
	// The small window bounds what is under way when iperf3 stops counting.
	must(t, json.Unmarshal([]byte(run(t, h, "%s testbed exec client -- iperf3 -J -c 198.18.2.2 -n 4M -w 16K -l 8K -C cubic", binary)), &iperf))
	var router status.Router
	must(t, json.Unmarshal([]byte(run(t, h, "%s testbed exec router %[1]s status --json", binary)), &router))
	must(t, builtIn.Result())
	row := readCSV(t, out)[0]
	theirs, ours := iperf.End.Received.Bytes/float64(router.Ports[1].TxBytes), figure(t, row, "goodput_mbit")/figure(t, row, "link_mbit")
	if t.Logf("payload over the bytes sent: iperf3 %.4f, built-in %.4f", theirs, ours); !(math.Abs(theirs/ours-1) < 0.03) {
		t.Errorf("%.3f against %.3f", theirs, ours)
	}
}

func TestBench(t *testing.T) {
	needXDP(t)
	type result struct {
		Rows []struct {
			Forwarder, Frames string
			PPS               float64
			Bits              float64 `json:"bits_per_second"`
			Latency           int     `json:"latency_p50_us"`
		}
	}
	check := func(out string, rows int) {
		var r result
		must(t, json.Unmarshal([]byte(out[max(strings.Index(out, "{"), 0):]), &r))
		for _, row := range r.Rows {
			if size := map[string]float64{"60": 60, "imix": 357.8, "1514": 1514}[row.Frames]; math.Abs(row.Bits/8/row.PPS/size-1) > 0.1 || row.PPS < 1000 || row.Latency < 1 {
				t.Errorf("%+v", row)
			}
		}
		if len(r.Rows) != rows {
			t.Errorf("%d rows, want %d", len(r.Rows), rows)
		}
	}
	h := emptyHost(t)
	check(run(t, h, "%s bench --trial 50ms --repeat 1 --json", binary), 6)
	ip(t, h, "link add x up type veth peer y\nlink set y up")
	check(run(t, h, "%s bench x y --trial 50ms --repeat 1 --json", binary), 3)
}
