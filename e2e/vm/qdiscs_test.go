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

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/spec"
)

// neighbour returns another host on the client's link.
func (n *network) neighbour(prefix string) *node {
	h := newNode(n.t)
	n.client.run("ip link add link eth0 name eth1 type macvlan")
	must(n.t, n.client.LinkSetNsFd(n.client.link("eth1"), int(h.Namespace)))
	n.t.Cleanup(func() { h.run("ip link del eth1") })
	h.raise("eth1", prefix, "198.18.1.1")
	return h
}

// medianPing returns the median time of the replies that ping printed, in ms.
func medianPing(t *testing.T, printed string) float64 {
	var times []float64
	for _, match := range regexp.MustCompile(`time=([\d.]+) ms`).FindAllStringSubmatch(printed, -1) {
		ms, err := strconv.ParseFloat(match[1], 64)
		must(t, err)
		times = append(times, ms)
	}
	if len(times) == 0 {
		t.Fatal("no ping was answered: ", printed)
	}
	slices.Sort(times)
	return times[len(times)/2]
}

const pathDelayMs = 10

// sharing is how a queue treated a host with three flows, a host with one, and a sparse flow.
type sharing struct {
	flows []float64 // Mbit/s; the first three are the first host's, in rising order
	delay float64   // ms of the sparse flow's round trip, beyond the path's own
}

func (s sharing) firstHost() float64 { return s.flows[0] + s.flows[1] + s.flows[2] }

func (s sharing) String() string {
	return fmt.Sprintf("flows %.2f, hosts [%.2f %.2f] Mbit/s, sparse flow %.1f ms", s.flows, s.firstHost(), s.flows[3], s.delay)
}

func (n *network) share(second *node, over time.Duration) (s sharing) {
	eventually(n.t, 20*time.Second, "the server answers", n.answers)
	var loads []*load
	for _, from := range []*node{n.client, n.client, n.client, second} {
		l := n.startLoad(from, n.server, 1, largeBuffer)
		defer l.stop()
		loads = append(loads, l)
	}
	time.Sleep(4 * time.Second)
	ping := second.launch("ping -i 0.047 -w %.0f %v", over.Seconds(), n.server.address)
	s.flows = goodputs(over, loads...)
	slices.Sort(s.flows[:3])
	must(n.t, ping.Result())
	s.delay = medianPing(n.t, ping.Output()) - pathDelayMs
	return s
}

func (s sharing) agreesWith(linux sharing) (err error) {
	for i, mbit := range s.flows {
		if math.Abs(mbit-linux.flows[i]) >= 0.1*linux.flows[i] {
			err = errors.Join(err, fmt.Errorf("flow %d differs by over 10%%", i))
		}
	}
	if math.Abs(s.delay-linux.delay) > max(2, 0.25*linux.delay) {
		err = errors.Join(err, errors.New("the sparse flow's delay differs by over 2 ms and 25%"))
	}
	return err
}

// The same traffic goes through an algorithm of ours and through Linux's.
// If each flow agrees within 10%, so does each host.
func TestQueuesAgreeWithLinux(t *testing.T) {
	t.Parallel()
	htb := []string{"qdisc add dev wan root handle 1: htb default 1", "class add dev wan parent 1: classid 1:1 htb rate 5mbit quantum 1514"}
	for _, c := range []struct {
		aqm  string
		tc   []string
		over time.Duration
	}{
		{"fq-codel", append(htb, "qdisc add dev wan parent 1:1 fq_codel noecn"), 6 * time.Second},
		// In one queue chance decides each flow's share, so it takes longer to settle.
		{"pie", append(htb, "qdisc add dev wan parent 1:1 pie"), 30 * time.Second},
		// Ours isolates hosts that use one server, which Linux's does only in this mode.
		{"cake", []string{"qdisc add dev wan root cake bandwidth 5mbit dual-srchost"}, 6 * time.Second},
	} {
		t.Run(c.aqm, func(t *testing.T) {
			machine{ports: []nic{virtio, virtio}}.run(t, func(t *testing.T) {
				n := newNetwork(t, spec.Route)
				second := n.neighbour("198.18.1.3/24")
				n.hub.run("ethtool -K lan gro off") // so that both queues see the same packets
				n.server.run("tc qdisc add dev eth0 root netem delay %dms", pathDelayMs)
				measured(t, func() error {
					for _, line := range c.tc {
						n.hub.run("tc %s", line)
					}
					linux := n.share(second, c.over)
					n.hub.run("tc qdisc del dev wan root")
					ours := n.startZeroCopy("--rate 5mbit --aqm "+c.aqm).share(second, c.over)
					n.stop()
					t.Log("Linux:", linux)
					t.Log("Weir: ", ours)
					return ours.agreesWith(linux)
				})
			})
		})
	}
}

// crowding is how a queue treated many flows, as their senders saw it.
type crowding struct {
	mbit  float64
	delay float64 // ms of the flows' mean round trip, beyond the path's own
	loss  float64 // the share of segments that were sent again
}

func (c crowding) String() string {
	return fmt.Sprintf("%.2f Mbit/s, %.1f ms, %.1f%% lost", c.mbit, c.delay, 100*c.loss)
}

// tcpInfo returns the senders' mean round trip in ms, and how many segments they have sent and sent again.
func (l *load) tcpInfo(t *testing.T) (rtt, sent, resent float64) {
	for _, sender := range l.senders {
		raw, err := sender.SyscallConn()
		must(t, err)
		var info *unix.TCPInfo
		must(t, raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }))
		must(t, err)
		rtt += float64(info.Rtt) / 1000 / float64(len(l.senders))
		sent, resent = sent+float64(info.Data_segs_out), resent+float64(info.Total_retrans)
	}
	return rtt, sent, resent
}

func (n *network) crowd(flows int) (c crowding) {
	eventually(n.t, 20*time.Second, "the server answers", n.answers)
	l := n.startLoad(n.client, n.server, flows, smallBuffer)
	defer l.stop()
	time.Sleep(14 * time.Second) // under a guest's first load, Linux's cake takes 11 s to reach its rate
	_, sentBefore, resentBefore := l.tcpInfo(n.t)
	const samples = 12
	for range samples {
		c.mbit += goodputs(500*time.Millisecond, l)[0] / samples
		rtt, sent, resent := l.tcpInfo(n.t)
		c.delay += (rtt - pathDelayMs) / samples
		c.loss = (resent - resentBefore) / (sent - sentBefore)
	}
	return c
}

// So many flows leave each less than a packet in its round trip. In ingress mode
// Linux's cake then lets each keep more of them waiting, and charges for what it drops.
func TestCrowdedCAKEAgreesWithLinux(t *testing.T) {
	machine{ports: []nic{virtio, virtio}}.run(t, func(t *testing.T) {
		for mode, flag := range map[string]string{"egress": "", "ingress": " --ingress"} {
			t.Run(mode, func(t *testing.T) {
				n := newNetwork(t, spec.Route)
				n.hub.run("ethtool -K lan gro off") // so that both queues see the same packets
				n.server.run("tc qdisc add dev eth0 root netem delay %dms", pathDelayMs)
				n.hub.run("tc qdisc add dev wan root cake bandwidth 5mbit %s", mode)
				linux := n.crowd(32)
				n.hub.run("tc qdisc del dev wan root")
				ours := n.startZeroCopy("--rate 5mbit --aqm cake" + flag).crowd(32)
				t.Logf("\nLinux: %v\nWeir:  %v", linux, ours)
				if math.Abs(ours.mbit-linux.mbit) >= 0.05*linux.mbit || math.Abs(ours.delay-linux.delay) > 0.25*linux.delay ||
					math.Abs(ours.loss-linux.loss) > max(0.02, 0.25*linux.loss) {
					t.Error("they differ by over 5% in goodput, or by over 25% in delay or loss")
				}
			})
		}
	})
}
