package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestImpairmentsReachTheWireAsCounted(t *testing.T) {
	t.Parallel()
	circuits := filepath.Join(t.TempDir(), "ShapedDevices.csv")
	must(t, os.WriteFile(circuits, []byte("Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n1,198.18.0.0/15,50,50\n"), 0o600))
	for name, flags := range map[string]string{
		"unshaped":    "--io packet",
		"subscribers": "--io xdp --rate 100mbit --subscriber-port b --subscribers " + circuits,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := bridged(t).pinNeighbours().start(strings.Fields(flags)...)
			run(t, n.Hub, "%s set b loss=10%% duplicate=5%% corrupt=5%% jitter=2ms --control %s", binary, n.router.Control)
			s := n.startStream(1, 2000, 1000)
			eventually(t, patience, "1000 packets are sent", func() bool { return s.sent.Load() >= 1000 })
			s.stop()
			eventually(t, patience, "Linux takes all that was neither lost nor corrupted", func() bool {
				state := n.status()
				p := state.Ports[1]
				return p.Waiting() == 0 && uint64(s.received.Load())+p.Drops.Total()+state.Ports[0].Missed+p.Corrupted == uint64(s.sent.Load())+p.Duplicated
			})
			if p := n.out(); p.Drops.Loss < 50 || p.Duplicated < 10 || p.Corrupted < 10 || s.reordered.Load() > 0 {
				t.Errorf("%d packets came out of order; %+v", s.reordered.Load(), p)
			}
		})
	}
}
