package testbed

import (
	"context"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/testbed/internal/results"
)

// settings reads pairs such as "rate=2mbit".
func settings(pairs ...string) (all []config.Setting) {
	for _, pair := range pairs {
		key, text, _ := strings.Cut(pair, "=")
		all = append(all, config.Setting{Key: key, Text: text})
	}
	return all
}

func scenarioFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "s.toml")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// simulated runs the scenarios in a list with spaces.
func simulated(t *testing.T, names string, pairs ...string) []results.Row {
	t.Helper()
	plan, err := NewVirtualPlan(strings.Fields(names), settings(pairs...), 1)
	must(t, err)
	rows, err := plan.rows(t.Context(), 0)
	must(t, err)
	return rows
}

func near(t *testing.T, what string, got, want, share float64) {
	t.Helper()
	if !(math.Abs(got-want) <= share*want) {
		t.Errorf("%s is %.4g, want %.4g ± %g%%", what, got, want, 100*share)
	}
}

const twoFlows = "flows = [2]\nduration = \"20s\"\nwarmup = \"5s\"\nalgorithms = [\"droptail\"]\n[bottleneck]\nrate = \"4mbit\"\nlimit = 30\n"

// The figures are those of real TCP on Linux 7.3, from the same scenarios.
func TestSimulatedTCPAgreesWithRealTCP(t *testing.T) {
	t.Parallel()
	line := scenarioFile(t, "duration = \"35s\"\nwarmup = \"5s\"\nrepeats = 2\n[bottleneck]\nrate = \"2mbit\"\nlimit = 100\n[[traffic]]\n[[traffic]]\nkind = \"probe\"")
	for _, real := range []struct {
		settings             string
		goodput, delay, loss float64
	}{
		{"flows=1 algorithms=red-le", 1.89, 22.9, 0.0118},
		{"flows=4 algorithms=red-le", 1.91, 33.6, 0.0636},
		{"flows=4 algorithms=fq-codel", 1.91, 25.8, 0.0596},
		{"flows=4 algorithms=droptail", 1.91, 525, 0.0162},
		{"flows=2 algorithms=red-le congestion=bbr rtt=100ms", 1.87, 38.6, 0.1057},
		{"flows=2 algorithms=droptail congestion=bbr rtt=100ms", 1.88, 234.5, 0},
		{"flows=4 algorithms=fq-codel congestion=reno ecn=true", 1.90, 36.7, 0},
	} {
		m := simulated(t, line, strings.Fields(real.settings)...)[0].Mean
		near(t, real.settings+": goodput", m["goodput_mbit"], real.goodput, 0.03)
		near(t, real.settings+": delay", m["delay_mean_ms"], real.delay, 0.15)
		near(t, real.settings+": loss", m["drop_fraction"]+1e-3, real.loss+1e-3, 0.25)
	}
	for i, row := range simulated(t, "dl-red", "algorithms=dl-red", "duration=40s") {
		near(t, row.Contest()+": the average queue", row.Mean["mean_avg"], []float64{1.7, 3.5, 4.5}[i], 0.15)
	}
}

// Mathis and others give MSS/RTT × sqrt(3/2p) for Reno.
func TestRenoFollowsTheSquareRootLaw(t *testing.T) {
	t.Parallel()
	for _, loss := range []float64{0.001, 0.01} {
		m := simulated(t, scenarioFile(t, twoFlows), "congestion=reno", "rate=100mbit", "limit=1000", "rtt=100ms", "duration=200s", fmt.Sprint("loss=", 100*loss, "%"))[0].Mean
		near(t, "a flow's goodput", m["goodput_mbit"]/2, 1448*8/0.1*math.Sqrt(1.5/loss)/1e6, 0.2)
		near(t, "the share resent", m["tcp_loss"], loss, 0.2)
	}
}

func TestEveryKindOfHostSurvivesEveryImpairment(t *testing.T) {
	t.Parallel()
	path := scenarioFile(t, twoFlows+"[[traffic]]\n[[traffic]]\nkind = \"web\"\nper_second = 1\n[[change]]\nat = \"10s\"\naqm = \"ared\"")
	for _, hosts := range []string{"congestion=[reno,cubic,bbr]", "sack=false", "hosts=[ns3,ns2]", "delayed_ack=false initial_window=1 access_rate=10mbit", "ecn=true"} {
		for _, link := range []string{"loss=3% loss_burst=3", "reorder=2% jitter=3ms", "duplicate=5%", "corrupt=2%", "trace=synthetic:varying"} {
			for _, row := range simulated(t, path, strings.Fields(hosts+" "+link)...) {
				late := row.Cells[0].Series.LinkMbit[150:]
				if m := row.Mean; m["tcp_share"] < 0.15 || m["tcp_share"] > 1 || slices.Max(late) == 0 || m["fct_unfinished"] > 0.5 {
					t.Errorf("%s, %s, %s: %v", hosts, link, row.Point, m)
				}
			}
		}
	}
}

func TestHostsSettingsShowInVirtualTime(t *testing.T) {
	t.Parallel()
	path := scenarioFile(t, twoFlows)
	near(t, "goodput behind access links", simulated(t, path, "access_rate=1mbit")[0].Mean["goodput_mbit"], 2*1448.0/1514, 0.01)
	near(t, "goodput with ns-2's window", simulated(t, path, "hosts=ns2", "rtt=400ms")[0].Mean["goodput_mbit"], 2*20*1448*8/0.4/1e6, 0.03)
	if m := simulated(t, path, "ecn=true", "algorithms=codel")[0].Mean; m["marked"] == 0 || m["drop_fraction"] > 0 {
		t.Errorf("with ECN: %v", m)
	}
	filtered := simulated(t, scenarioFile(t, twoFlows+"[reverse]\nrate = \"60kbit\"\nack_filter = [\"off\", \"on\"]"), "algorithms=cake")
	if off, on := filtered[0].Mean["tcp_delay_ms"], filtered[1].Mean["tcp_delay_ms"]; on > 0.75*off {
		t.Errorf("on a way back that is full of ACKs, TCP's delay is %.0f ms with their filter and %.0f without", on, off)
	}
}

func TestUDPLosesOnlyWhatWasWithinItsShare(t *testing.T) {
	t.Parallel()
	rows := simulated(t, "unresponsive", "algorithms=fq-codel")
	if m := rows[0].Mean; m["drop_fraction"] < 0.1 || m["udp_loss"] > 0.01 {
		t.Errorf("a flood that is held to its share: %v", m)
	}
	near(t, "the loss of UDP on a lossy link", simulated(t, "video", "algorithms=droptail+flows", "limit=1000", "loss=10%")[0].Mean["udp_loss"], 0.1, 0.15)
}

func TestAQueueThatManagesNothingIsRankedBehindThoseThatDo(t *testing.T) {
	t.Parallel()
	standings := results.Rank(simulated(t, "rfc7928 links", "duration=20s", "algorithms=droptail+flows,red-le+flows,cake,fq-codel"))
	if last := standings[len(standings)-1]; last.Algorithm != "droptail+flows" {
		t.Errorf("%s is last, with %.3f", last.Algorithm, last.Score.Mean)
	}
}

func TestTheDefaultCarriesWhatCakeDoesWithLessDelayAndLoss(t *testing.T) {
	t.Parallel()
	pairs := results.Against(simulated(t, "lines", "algorithms=default,cake", "repeats=2"), "default", "cake")
	own, cake := pairs.Sides()
	for measure, bounds := range map[string][2]float64{"tcp_share": {0.985, 1.1}, "delay_mean_ms": {0.5, 1}, "drop_fraction": {0.5, 1}, "udp_loss": {0, 0.5}} {
		ours, _ := results.MeanOf(own, measure)
		theirs, _ := results.MeanOf(cake, measure)
		if ratio := ours.Mean / theirs.Mean; !(ratio >= bounds[0] && ratio <= bounds[1]) {
			t.Errorf("%s is %.3f of cake's, want %v", measure, ratio, bounds)
		}
	}
}

func filesIn(t *testing.T, folder string) map[string]string {
	files := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(folder), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			text, failure := os.ReadFile(filepath.Join(folder, path))
			files[path], err = string(text), failure
		}
		return err
	}))
	return files
}

func TestASeedGivesTheSameFilesOnAnyCoresAndAfterAResume(t *testing.T) {
	t.Parallel()
	path := scenarioFile(t, twoFlows)
	run := func(ctx context.Context, seed uint64, o Options) (string, error) {
		plan, err := NewVirtualPlan([]string{path}, settings("algorithms=pie,default,droptail", "repeats=2", "duration=4s", "rate=[2mbit, 4mbit]", "flow_series=true"), seed)
		must(t, err)
		return plan.Run(ctx, o)
	}
	whole, resumed, other := t.TempDir(), t.TempDir(), t.TempDir()
	summary, err := run(t.Context(), 1, Options{Out: whole})
	must(t, err)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	if _, err := run(ctx, 1, Options{Out: resumed, Parallel: 1, Progress: func(Progress) { interrupt() }}); err == nil {
		t.Fatal("the run was not interrupted")
	}
	_, err = run(t.Context(), 1, Options{Out: resumed, Parallel: 1})
	must(t, err)
	files := filesIn(t, whole)
	if diff := cmp.Diff(files, filesIn(t, resumed)); diff != "" {
		t.Errorf("%.2000s", diff)
	}
	_, err = run(t.Context(), 2, Options{Out: other})
	must(t, err)
	if filesIn(t, other)["results.csv"] == files["results.csv"] {
		t.Error("another seed gave the same results")
	}
	files["summary"] = summary
	for name, parts := range map[string][]string{
		"summary": {"simulated", " leads ", "the promptness of bulk flows, times"}, "results.json": {`"simulated":true`, `"cwnd":[0,`},
		"results.csv": {",sweep_rate\n", ",4mbit\n"}, "flows.csv": {"cwnd,rtt_ms"}, "figures/ranking-delay.svg": {"simulated"},
		"figures/s-real-goodput-by-rate.svg": {"2mbit"}, "figures/s-real-cwnd-over-time.svg": {"droptail"},
	} {
		for _, part := range parts {
			if !strings.Contains(files[name], part) {
				t.Errorf("%s lacks %q", name, part)
			}
		}
	}
}

func TestListsAreSwept(t *testing.T) {
	for text, want := range map[string]string{
		"rate = [\"1mbit\", \"2mbit\"]\n[[traffic]]\ncongestion = [\"reno\", \"bbr\"]": "rate=1mbit; congestion=reno|rate=1mbit; congestion=bbr|rate=2mbit; congestion=reno|rate=2mbit; congestion=bbr",
		"rate = \"1mbit\"\necn = [false, true]\n[[traffic]]\necn = [false, true]":      "ecn=false|ecn=true",
		"rate = \"1mbit\"\naqm = \"custom\"\ncurve = [\"pow(x, 2)\", \"x\"]":           "curve=pow(x, 2)|curve=x",
		"rate = \"1mbit\"\naqm = \"custom\"\npoints = [[0, 0], [1, 1]]":                "",
		"rate = \"1mbit\"\naqm = [\"red\", \"pie\"]":                                   "|",
		"rate = [\"9mbit\"]\n[[traffic]]\nkind = \"udp\"\nrate = [\"1mbit\"]":          "rate=9mbit; traffic.rate=1mbit",
		"rate = []":                     "s.toml:2: rate: a list takes from 1",
		"rate = [\"1mbit\", \"1mbit\"]": "each of them once",
		"rate = [\"1mbit\", \"fast\"]":  "s.toml:2: rate:",
		"rate = \"1mbit\"\n[[traffic]]\ncongestion = [\"reno\", \"vegas\"]": `s.toml:4: congestion: virtual time has no model of "vegas"`,
	} {
		plan, err := NewVirtualPlan([]string{scenarioFile(t, "[bottleneck]\n"+text)}, nil, 1)
		if err != nil {
			if want == "" || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: %v, want %s", text, err, want)
			}
			continue
		}
		var points []string
		for _, c := range plan.cells {
			points = append(points, string(c.Point))
		}
		if got := strings.Join(points, "|"); got != want {
			t.Errorf("%s: %s, want %s", text, got, want)
		}
	}
}

func BenchmarkCell(b *testing.B) {
	for _, rate := range []string{"10mbit", "100mbit", "1gbit"} {
		b.Run(rate, func(b *testing.B) {
			plan, err := NewVirtualPlan([]string{"defaults-10"}, settings("flows=16", "duration=40s", "rate="+rate), 1)
			for b.Loop() && err == nil {
				_, err = simulateCell(b.Context(), &plan.cells[0])
			}
			if err != nil {
				b.Fatal(err)
			}
		})
	}
}
