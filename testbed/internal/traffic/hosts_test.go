package traffic

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/nettest/nstest"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

var reno = scenario.Traffic{Kind: scenario.TCP, Flows: 2, Packet: 1000, Congestion: "reno", Stop: 20 * time.Second}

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
	c := &scenario.Cell{Duration: reno.Stop, Traffic: []scenario.Traffic{reno}, Senders: []scenario.Sender{{}}, Hosts: scenario.Hosts{AccessRate: aqm.Mbit}}
	load, err := Start(t.Context(), c, []*lab.Leaf{sender}, receiver)
	nstest.Must(t, err)
	payloads := func() (each []int64) {
		for _, f := range load.Counts().Flows {
			each = append(each, f.Delivered)
		}
		return each
	}
	// A slow host can only make the flows later. With no link they would take a millisecond.
	const bytes, least = 50_000, 350 * time.Millisecond
	for slices.Min(payloads()) < bytes && load.Now() < reno.Stop {
		if first := slices.Max(payloads()); first >= bytes && load.Now() < least {
			t.Fatalf("a flow had %d bytes after %v on a link of 1 Mbit/s", first, load.Now())
		}
		time.Sleep(5 * time.Millisecond)
	}
	delivered := payloads()
	nstest.Must(t, load.Stop())
	device, err := sender.LinkByName(lab.LeafDevice)
	nstest.Must(t, err)
	classes, err := sender.ClassList(device, accessLinks)
	nstest.Must(t, err)
	if len(classes) != reno.Flows || slices.Min(delivered) < bytes {
		t.Fatalf("%d links delivered %v bytes", len(classes), delivered)
	}
	for _, class := range classes {
		if carried := class.Attrs().Statistics.Basic.Bytes; carried < bytes {
			t.Errorf("a flow's link carried %d bytes", carried)
		}
	}
}
