//go:build vm

package vm

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// Two subscribers share an access point. One of them has a minimum, which reloads then
// give to the other.
func TestSubscribers(t *testing.T) {
	igbMachine.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route)
		second, folder := n.neighbour("198.18.1.3/24"), t.TempDir()
		devices, nodes := filepath.Join(folder, "ShapedDevices.csv"), filepath.Join(folder, "network.json")
		// Downloads are never dropped, so they always have a backlog. Under CAKE, at these rates
		// and with no delay, they lose a quarter of their packets and fall short of their share.
		write := func(firstMin, secondMin int) {
			rows := "Circuit ID,Parent Node,IPv4,Download Min Mbps,Download Max Mbps,Upload Max Mbps,sqm\n" +
				fmt.Sprintf("first,AP,%v,%d,10,1,\nsecond,AP,%v,%d,10,2,/cake\n", n.client.address, firstMin, second.address, secondMin)
			must(t, os.WriteFile(devices, []byte(rows), 0o600))
		}
		write(2, 0)
		must(t, os.WriteFile(nodes, []byte(`{"AP": {"downloadBandwidthMbps": 4, "uploadBandwidthMbps": 4}}`), 0o600))
		n.startZeroCopy(fmt.Sprintf("--rate 100mbit --aqm droptail --limit 400 --catch-up 100ms --subscribers %s --topology %s --subscriber-port lan", devices, nodes))

		down := []*load{n.startLoad(n.server, n.client, 2, smallBuffer), n.startLoad(n.server, second, 4, smallBuffer)}
		getShares(t, down, 3, 1)
		for i := range 10 {
			write(2-i%2*2, i%2*2)
			output(t, exec.Command(binary, "reload", "--control", n.router.Control))
		}
		getShares(t, down, 1, 3)
		s, err := control.AskCircuits(n.router.Control, status.CircuitQuery{ID: "first"})
		must(t, err)
		// Its queue has room for all that its flows send.
		if c := s.Circuits[0].Down; c.Drops != 0 || c.TxBytes < uint64(down[0].received.Load())*9/10 {
			t.Errorf("the first circuit received %d bytes, and has %+v", down[0].received.Load(), c)
		}
		down[0].stop()
		down[1].stop()
		getShares(t, []*load{n.startLoad(n.client, n.server, 2, smallBuffer), n.startLoad(second, n.server, 2, smallBuffer)}, 1, 2)
		n.stop() // with packets in the circuits
	})
}

// getShares checks that each load's frames come within 5% of a rate in Mbit/s.
func getShares(t *testing.T, loads []*load, want ...float64) {
	t.Helper()
	const framePerPayload = 1514.0 / 1448
	time.Sleep(2 * time.Second)
	for i, mbit := range goodputs(6*time.Second, loads...) {
		t.Logf("%.2f Mbit/s of %g", mbit*framePerPayload, want[i])
		if math.Abs(mbit*framePerPayload/want[i]-1) > 0.05 {
			t.Errorf("load %d is over 5%% from its share", i)
		}
	}
}
