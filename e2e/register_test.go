package e2e

import (
	"encoding/csv"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
)

// buildOutside builds an example in a module of its own, which cannot import what is internal.
func buildOutside(t *testing.T, example string) (program string) {
	needTools(t, "go")
	weir, err := filepath.Abs("..")
	must(t, err)
	module := t.TempDir()
	must(t, os.CopyFS(module, os.DirFS(filepath.Join(weir, "examples", example))))
	for _, args := range [][]string{{"mod", "init", "example.com/" + example}, {"work", "init", ".", weir}, {"build"}} {
		cmd := exec.Command("go", args...)
		cmd.Dir = module
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("go %v: %v\n%s", args, err, out)
		}
	}
	return filepath.Join(module, example)
}

func TestAnotherModulesAlgorithmRunsInTheTestbedAndOnALivePort(t *testing.T) {
	t.Parallel()
	n, program, out := routed4(t), buildOutside(t, "step"), t.TempDir()

	run(t, n.Hub, "%s testbed run defaults-10 --virtual --flows 4 --aqm step,step+flows,droptail --out %s", program, out)
	file, err := os.Open(filepath.Join(out, "results.csv"))
	must(t, err)
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	must(t, err)
	var delays []float64
	for _, row := range rows[1:] {
		delay, err := strconv.ParseFloat(row[slices.Index(rows[0], "delay_mean_ms")], 64)
		must(t, err)
		delays = append(delays, delay)
	}
	if len(delays) != 3 || max(delays[0], delays[1]) > delays[2]/4 {
		t.Errorf("step, step+flows and droptail have delays of %v ms", delays)
	}
	contains(t, run(t, n.Hub, "%s testbed tune defaults-10 --aqm step --search target=2ms..50ms --trials 2 --set duration=3s --out %s/tuned", program, out), `aqm = "step"`)

	devices := filepath.Join(out, "ShapedDevices.csv")
	must(t, os.WriteFile(devices, []byte("Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps,sqm\none,198.19.0.1,5,5,step\n"), 0o600))
	contains(t, run(t, n.Hub, "%s check a b --rate 1gbit --subscribers %s --subscriber-port b --json", program, devices), `"aqm": "step"`)

	n.router, err = n.Hub.StartRouter(t.Context(), program, "", "a", "b", "--rate", "10mbit", "--aqm", "step", "--target", "3ms")
	must(t, err)
	defer n.stop()
	n.startIperf(n.b.IPv4, "-t 120 -P 2 -C cubic")
	eventually(t, patience, "the algorithm drops", func() bool { return n.out().Drops.Early > 3 })
}
