package traffic

import (
	"math"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/nettest/nstest"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

var reno = scenario.Traffic{Kind: scenario.TCP, Flows: 2, Packet: 1000, Congestion: "reno", Stop: 2 * time.Second}

// pair returns two hosts that Linux routes between.
func pair(t *testing.T) (sender, receiver *lab.Leaf) {
	t.Helper()
	nstest.Enter(t, "")
	star, err := lab.NewStar(lab.Plan{Mode: spec.Route, Ports: []string{"lan", "wan"}})
	nstest.Must(t, err)
	t.Cleanup(func() { nstest.Must(t, star.Close()) })
	return star.Leaves[0], star.Leaves[1]
}

func TestConnectionsHaveTheHostsSettings(t *testing.T) {
	type seen struct {
		sack, quickACK bool
		window         uint32
	}
	for hosts, want := range map[scenario.Hosts]seen{
		{}: {sack: true, window: 10}, {NoSACK: true}: {window: 10},
		{QuickACK: true}: {sack: true, quickACK: true, window: 10}, {InitialWindow: 2}: {sack: true, window: 2},
	} {
		sender, receiver := pair(t)
		nstest.Must(t, configure(sender.Host, hosts))
		nstest.Must(t, configure(receiver.Host, hosts))
		listener, err := receiver.Listen(tcpPort)
		nstest.Must(t, err)
		defer closeWith(t.Context(), listener)()
		var socket int
		conn, err := sender.Dial(t.Context(), "tcp4", netip.AddrPortFrom(receiver.IPv4, tcpPort), func(fd int) error { socket = fd; return nil })
		nstest.Must(t, err)
		defer closeWith(t.Context(), conn)()
		peer, err := listener.Accept()
		nstest.Must(t, err)
		defer closeWith(t.Context(), peer)()
		before, err := unix.GetsockoptTCPInfo(socket, unix.IPPROTO_TCP, unix.TCP_INFO)
		nstest.Must(t, err)

		// Where a reply follows each byte, a delayed ACK goes with the reply.
		const exchanges = 100
		for range exchanges {
			for _, step := range []func([]byte) (int, error){conn.Write, peer.Read, peer.Write, conn.Read} {
				_, err := step([]byte{0})
				nstest.Must(t, err)
			}
		}
		after, err := unix.GetsockoptTCPInfo(socket, unix.IPPROTO_TCP, unix.TCP_INFO)
		nstest.Must(t, err)
		const optionSACK = 2 // TCPI_OPT_SACK
		if got := (seen{before.Options&optionSACK != 0, after.Segs_in > exchanges*3/2, before.Snd_cwnd}); got != want {
			t.Errorf("%+v gave %+v, want %+v", hosts, got, want)
		}
	}
}

func TestEachBulkFlowHasAnAccessLink(t *testing.T) {
	sender, receiver := pair(t)
	c := &scenario.Cell{Duration: reno.Stop, Traffic: []scenario.Traffic{reno}, Hosts: scenario.Hosts{AccessRate: aqm.Mbit}}
	load, err := Start(t.Context(), c, map[scenario.Sender]*lab.Leaf{{}: sender}, receiver)
	nstest.Must(t, err)
	load.Await(400 * time.Millisecond)
	from, began := load.Delivered(), load.Now()
	load.Await(1400 * time.Millisecond)
	to, took := load.Delivered(), load.Now()-began
	nstest.Must(t, load.Stop())
	for i := range to.Flows {
		if rate := float64(to.Flows[i]-from.Flows[i]) * 8 / took.Seconds() / 1e6; math.Abs(rate-0.85) > 0.15 {
			t.Errorf("flow %d had %.2f Mbit/s of payload on a link of 1", i, rate)
		}
	}
}
