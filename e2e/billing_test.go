package e2e

import (
	"encoding/json"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

// ask runs a command that talks to the router, from outside its namespace.
func (n *network) ask(args ...string) (printed string, err error) {
	out, err := exec.Command(binary, append(args, "--control", n.router.Control)...).CombinedOutput()
	return string(out), err
}

// told is ask for a command that must succeed.
func (n *network) told(args ...string) string {
	n.t.Helper()
	out, err := n.ask(args...)
	if err != nil {
		n.t.Fatalf("%s: %v: %s", args, err, out)
	}
	return out
}

func TestBillingDataThatIsNotClean(t *testing.T) {
	t.Parallel()
	ap, flags := node("AP", 20), []string{"--state", filepath.Join(t.TempDir(), "state"), "--http", httpAddress}
	n := newISP(bridged(t)).write(ap, "one,AP,198.19.0.1,,15,20,", "two,AP,198.19.0.2,,15,20,", "three,AP,198.19.0.3,,15,20,").start(flags...)
	contains(t, n.get("/metrics"), "\nweir_warnings 0\n") // though the node is oversold

	n.write(ap, "one,AP,198.19.0.1,,1,3,", "two,AP,198.19.0.2,,15,20,", "four,Gone,198.19.0.4,,0,5,", "typo,AP,198.19.0.5,,0,fast,")
	out := n.told("reload")
	contains(t, out, "circuits: 1 added, 1 removed, 1 changed, 1 skipped\n", `ShapedDevices.csv:4: circuit "four"`, "ShapedDevices.csv:5: skipped")
	if strings.Count(out, "\n") != 3 {
		t.Errorf("a reload printed:\n%s", out)
	}
	contains(t, n.told("status"), "ShapedDevices.csv:5: skipped")
	contains(t, n.get("/metrics"), "\nweir_warnings 2\n", "\nweir_subscribers_skipped_rows 1\n", "\nweir_subscribers_stale 0\n")

	// An export fails. The router says so, can still be changed, and restarts with its plans.
	n.write(ap)
	out, _ = n.reload()
	contains(t, out, "lists no circuits, in place of 3", "nothing has changed")
	n.told("set", "b", "rate=900mbit")
	contains(t, n.told("status"), "since the present files were refused")
	contains(t, n.get("/metrics"), "\nweir_subscribers_stale 1\n")
	n.stop()
	must(t, os.Remove(n.topology))
	n.start(flags...).startLoad("198.19.0.1", subscriber.Down, 2)
	contains(t, n.router.Output(), "since the present files were refused: topology: ")
	staysUnder(t, 3, n.bytesAt(n.b))

	contains(t, n.write(ap).told("reload", "--force"), "0 added, 3 removed")
	contains(t, n.get("/metrics"), "\nweir_subscribers_stale 0\n")
}

func TestAReloadNamesTheSettingsThatChanged(t *testing.T) {
	t.Parallel()
	n := newISP(bridged(t)).write("", "one,,198.19.0.1,,0,5,")
	settings := func(rest string) string {
		return "subscribers = '" + n.devices + "'\nsubscriber_port = 'b'\n[[port]]\nname = 'a'\nrate = '1gbit'\n[[port]]\nname = 'b'\nrate = '1gbit'\n" + rest
	}
	n.startFile(settings("overhead = 4"))
	must(t, os.WriteFile(n.router.File(), []byte(settings("overhed = 4")), 0o600))
	_, _ = n.reload()
	contains(t, n.told("status"), "the last reload was refused", "overhed")
	must(t, os.WriteFile(n.router.File(), []byte(settings("ecn = true")), 0o600))
	if got, want := n.told("reload"), "b: ecn = true\nb: overhead is no longer set\ncircuits: 0 added, 0 removed, 0 changed, 0 skipped\n"; got != want || n.status().Warnings != nil {
		t.Errorf("got %q, and the warnings %q", got, n.status().Warnings)
	}
}

func TestObserveHoldsNobody(t *testing.T) {
	t.Parallel()
	n := newISP(bridged(t)).write(`"AP": {"downloadBandwidthMbps": 0.02, "uploadBandwidthMbps": 0.02}`, "one,AP,198.19.0.1,,0,0.01,").start("--observe", "--rate", "20mbit")
	n.startLoad("198.19.0.1", subscriber.Down, 1)
	// At the node's rate this would take 400 s.
	eventually(t, patience, "a megabyte is counted", func() bool { return n.circuit("one").Down.TxBytes > 1e6 })
	if c := n.circuit("one"); c.Down.Max != 10e3 || !strings.Contains(n.told("status"), "observe is on") {
		t.Errorf("the plan or the warning does not show: %+v", c)
	}
	eventually(t, patience, "the full plan is not blamed", func() bool { return strings.Contains(n.told("circuits", "one"), "does not enforce that rate") })
	n.write("", "one,,198.19.0.1,,0,2,").told("reload")
	n.told("set", "observe=false")
	staysUnder(t, 2, n.bytesAt(n.b))
}

func TestSupportCommands(t *testing.T) {
	t.Parallel()
	n := newISP(bridged(t)).write(node("AP", 20)+","+node("Other", 20), "one,AP,198.19.0.1,,1,3,", "two,Other,198.19.0.2,,0,3,", "typo,AP,x,,0,3,").start()
	n.startLoad("198.19.0.1", subscriber.Down, 1)
	n.startLoad("198.19.0.2", subscriber.Down, 1)

	var short status.Circuit
	out := n.told("circuits", "one", "--short")
	if must(t, json.Unmarshal([]byte(out), &short)); short.ID != "one" || short.Details == nil || strings.Contains(out, "Other") {
		t.Errorf("--short printed:\n%s", out)
	}
	contains(t, n.told("circuits", "one", "--json"), `"nodes"`, "Other")
	contains(t, n.told("circuits", "--node", "Other"), "\ntwo ", "1 of 2 circuits")

	eventually(t, patience, "status gives the recent delay", func() bool {
		return regexp.MustCompile(`(?s)queueing since the start, mean .*queueing now, mean[^\n]* ms\n`).MatchString(n.told("status"))
	})

	capture, file := n.capture("b", "--circuit", "two", "--count", "50")
	must(t, capture.Result())
	two := labels(t, file, netip.MustParseAddr("198.19.0.2").AsSlice())
	if len(labels(t, file, netip.MustParseAddr("198.19.0.1").AsSlice())) > 0 || len(two) == 0 {
		t.Errorf("the capture has another circuit's packets, or none of its own: %v", two)
	}
	out, _ = n.ask("capture", "b", "--circuit", "nobody", "--out", file)
	contains(t, out, `there is no circuit "nobody"`)

	// The router is a bridge, so that Linux does not route here is no fault.
	out = run(t, n.Hub, "%s doctor a b --control %s", binary, n.router.Control)
	contains(t, out, "it is running, in bridge mode", "the router uses "+n.out().IO, "ShapedDevices.csv:4: skipped")
	t.Log(out, n.told("circuits", "one"))
}
