//go:build vm

package vm

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

// path is what ping saw of a link.
type path struct {
	loss, run     float64 // the share lost, and the mean run of losses
	p10, p50, p90 float64 // of the round trip, in ms
}

func (p path) String() string {
	return fmt.Sprintf("%.1f%% lost in runs of %.2f; round trip %.1f, %.1f and %.1f ms at p10, p50 and p90", 100*p.loss, p.run, p.p10, p.p50, p.p90)
}

func (n *network) pingPath(count int, interval string) path {
	eventually(n.t, 20*time.Second, "the server answers", n.answers)
	// With a preload, ping keeps its pace while replies are missing.
	printed := n.client.run("ping -l 3 -W 1 -c %d -i %s %v", count, interval, n.server.address)
	var times []float64
	var last, runs float64
	for _, match := range regexp.MustCompile(`icmp_seq=(\d+) .*time=([\d.]+) ms`).FindAllStringSubmatch(printed, -1) {
		number, err1 := strconv.ParseFloat(match[1], 64)
		ms, err2 := strconv.ParseFloat(match[2], 64)
		must(n.t, errors.Join(err1, err2))
		if number > last+1 {
			runs++
		}
		last, times = number, append(times, ms)
	}
	slices.Sort(times)
	lost := last - float64(len(times))
	return path{lost / last, lost / max(runs, 1), times[len(times)/10], times[len(times)/2], times[len(times)*9/10]}
}

// The bounds on losses are about three standard errors of the difference. The tail of
// the delay is as much the guest's scheduling as the link.
func (p path) agreesWith(netem path) error {
	if math.Abs(p.loss-netem.loss) > 0.3*netem.loss || math.Abs(p.run-netem.run) > 0.25*netem.run ||
		max(math.Abs(p.p10-netem.p10), math.Abs(p.p50-netem.p50)) > 2 || math.Abs(p.p90-netem.p90) > 4 {
		return errors.New("the two links differ")
	}
	return nil
}

func TestLossAndDelayAgreeWithNetem(t *testing.T) {
	machine{ports: []nic{virtio, virtio}}.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route)
		for _, c := range []struct {
			netem, ours string
			count       int
			interval    string
		}{
			{"delay 5ms loss 10%", "delay = '5ms'\nloss = '10%'", 2000, "0.004"},
			// A run of losses ends with probability 1/3, and begins with 1/3 × 20/80.
			{"delay 5ms loss gemodel 8.333% 33.333%", "delay = '5ms'\nloss = '20%'\nloss_burst = 3", 3000, "0.004"},
			// Packets are further apart than the jitter's span, or netem would reorder them.
			{"delay 20ms 8ms", "delay = '20ms'\njitter = '8ms'", 600, "0.02"},
		} {
			measured(t, func() error {
				n.hub.run("tc qdisc add dev wan root netem %s", c.netem)
				netem := n.pingPath(c.count, c.interval)
				n.hub.run("tc qdisc del dev wan root")
				ours := n.startFile("[[port]]\nname = 'lan'\n[[port]]\nname = 'wan'\n"+c.ours, "").pingPath(c.count, c.interval)
				n.stop()
				t.Logf("%s\nnetem: %v\nWeir:  %v", c.netem, netem, ours)
				return ours.agreesWith(netem)
			})
		}
	})
}
