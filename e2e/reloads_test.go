package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

// reloadsLoseNothing changes all that the files say, a hundred times, while one circuit
// is full, one comes and goes with its queue full, and one carries a numbered stream.
func reloadsLoseNothing(t *testing.T, bystanders int) {
	n, random := newISP(routed(t)), rand.New(rand.NewPCG(1, 1))
	pick := func(among ...string) string { return among[random.IntN(len(among))] }
	shuffle := func() *isp {
		parent := func() string { return pick("", "Tower", "North", "South") }
		sqm := func() string { return pick("", "cake", "fq_codel", "none", "pie") }
		rows := []string{
			fmt.Sprintf("quiet,%s,%v,,20,%d,%s", parent(), n.b.IPv4, 100+random.IntN(400), sqm()),
			fmt.Sprintf("full,%s,198.19.0.1,,1,%d,%s", parent(), 5+random.IntN(10), sqm()),
			fmt.Sprintf("%s,%s,198.19.0.2,,0,3,%s", pick("fickle", "fickle", "renamed"), parent(), sqm()),
		}
		for i := range bystanders {
			if random.IntN(10) > 0 {
				rows = append(rows, fmt.Sprintf("%d,%s,,2001:db8:%x:%x::/64,0,%d,", i, parent(), 0x100+i>>16, i&0xffff, 1+random.IntN(99)))
			}
		}
		random.Shuffle(len(rows), func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
		north, south := node("North", 200+random.IntN(100)), node("South", 200+random.IntN(100))
		return n.write(pick(node("Tower", 500, north, south), north+","+node("South", 300, node("Tower", 200))), rows...)
	}
	// The limit rides out the stream's whole window.
	shuffle().start("--delay", "2ms", "--aqm", "droptail", "--limit", "2000").warm()
	n.startLoad("198.19.0.1", subscriber.Down, 4)
	n.startLoad("198.19.0.2", subscriber.Down, 2)
	before := n.circuit("quiet").Down.TxPackets
	s := n.startWholeStream(1, 2000, 200)
	for range 100 {
		if out, err := shuffle().reload(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	s.arrivesWhole(t)
	quiet, full := n.circuit("quiet").Down, n.circuit("full").Down
	t.Logf("the stream had %d packets; the full circuit sent %d and dropped %d", s.sent.Load(), full.TxPackets, full.Drops)
	if quiet.Drops != 0 || quiet.TxPackets-before < uint64(s.sent.Load()) || full.QueuePackets+full.Drops == 0 {
		t.Errorf("the quiet circuit had sent %d before, and now has %+v; the full one has %+v", before, quiet, full)
	}
	n.stop() // under load
}

func TestReloadsLoseNothing(t *testing.T) {
	t.Parallel()
	reloadsLoseNothing(t, 200)
}

func TestSoakOfReloads(t *testing.T) {
	if *soak == 0 {
		t.Skip("`make soak` runs this")
	}
	reloadsLoseNothing(t, 100_000)
}

func TestABadFileLeavesTheOldTreeAtWork(t *testing.T) {
	t.Parallel()
	const faster = "one,AP,198.19.0.1,,0,50," // comes before each mistake, and must not take effect
	ap := node("AP", 100)
	n := newISP(bridged(t)).write(ap, "one,AP,198.19.0.1,,0,10,").start("--catch-up", "20ms")
	n.startLoad("198.19.0.1", subscriber.Down, 2)
	for want, spoil := range map[string]func(){
		`ShapedDevices.csv:2: column 7, Download Max Mbps: "fast" is not a rate`: func() { n.write(ap, "one,AP,198.19.0.1,,0,fast,") },
		"network.json:1":                      func() { n.write(ap[:len(ap)-1], faster) },
		"network.json: there is no such file": func() { must(t, os.Remove(n.write(ap, faster).topology)) },
		"ShapedDevices.csv lists no circuits": func() { must(t, os.Truncate(n.write(ap, faster).devices, 0)) },
	} {
		spoil()
		out, err := n.reload()
		contains(t, out, want, "nothing has changed")
		if s := n.circuits(status.CircuitQuery{}); err == nil || s.Total != 1 || s.Circuits[0].Down.Max != 10e6 {
			t.Errorf("%s: %v, and the circuits are %+v", want, err, s.Circuits)
		}
	}
	staysUnder(t, 10, n.bytesAt(n.b))
	_, err := n.write(ap, faster).reload()
	if must(t, err); n.circuit("one").Down.Max != 50e6 {
		t.Error("the mended file did not take effect")
	}
}
