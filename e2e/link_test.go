package e2e

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestImpairmentsReachTheWireAsCounted(t *testing.T) {
	circuits := filepath.Join(t.TempDir(), "ShapedDevices.csv")
	must(t, os.WriteFile(circuits, []byte("Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,198.18.0.0/15,50,50\n"), 0o600))
	for name, flags := range map[string]string{
		"unshaped":    "--io packet",
		"subscribers": "--io xdp --rate 100mbit --subscriber-port b --subscribers " + circuits,
	} {
		t.Run(name, func(t *testing.T) {
			n := bridged(t).start(strings.Fields(flags)...).warm()
			run(t, n.Hub, "%s set b loss=10%% duplicate=5%% corrupt=5%% jitter=2ms --control %s", binary, n.router.Control)
			before, s := n.out(), n.startStream(1, 2000, 1000)
			eventually(t, 10*time.Second, "1000 packets are sent", func() bool { return s.sent.Load() >= 1000 })
			s.stop()
			eventually(t, 3*time.Second, "Linux takes all that was neither lost nor corrupted", func() bool {
				p := n.out()
				return p.Waiting() == 0 && uint64(s.received.Load())+p.Drops.Total()-before.Drops.Total()+p.Corrupted == uint64(s.sent.Load())+p.Duplicated
			})
			if p := n.out(); p.Drops.Loss < 50 || p.Duplicated < 10 || p.Corrupted < 10 || s.reordered.Load() > 0 {
				t.Errorf("%d packets came out of order; %+v", s.reordered.Load(), p)
			}
		})
	}
}

func TestTCPFillsATraceThatIsSetWhileItRuns(t *testing.T) {
	n := bridged(t).start("--rate", "5mbit", "--aqm", "droptail").warm()
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("trace", []byte("1\n1\n2\n2\n2\n2\n4\n4\n"), 0o600))
	run(t, n.Hub, "%s set b trace=trace --control %s", binary, n.router.Control)
	n.startIperf(n.b.IPv4, "-t 10 -P 2 -C cubic")
	time.Sleep(300 * time.Millisecond)
	measured(t, func() error {
		const want = 2 * 1514 * 8 / 1e3
		if mbit := n.linkRate(time.Second); math.Abs(mbit/want-1) > 0.02 {
			return fmt.Errorf("%.2f Mbit/s, want %.2f", mbit, want)
		}
		return nil
	})
}
