package e2e

import (
	"bytes"
	bin "encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/spec"
)

// The gateways are neighbours that no leaf answers for, so nothing replies.
// Port c is not given to the router.
const differentialRoutes = `link set dev a address 02:00:00:00:00:0a
link set dev b address 02:00:00:00:00:0b
link set dev c address 02:00:00:00:00:0c
neigh add 198.18.1.9 lladdr 02:00:00:00:01:09 dev a
neigh add 198.18.2.9 lladdr 02:00:00:00:02:09 dev b
neigh add 198.18.2.10 lladdr 02:00:00:00:02:10 dev b
neigh add 198.18.3.9 lladdr 02:00:00:00:03:09 dev c
neigh add 2001:db8:1::9 lladdr 02:00:00:00:01:69 dev a
neigh add 2001:db8:2::9 lladdr 02:00:00:00:02:69 dev b
neigh add 2001:db8:3::9 lladdr 02:00:00:00:03:69 dev c
nexthop add id 1 via 198.18.2.10 dev b
nexthop add id 2 group 1
nexthop add id 3 blackhole
route add 198.19.128.0/17 via 198.18.1.9
route add 198.19.0.0/24 via 198.18.2.9
route add 198.19.0.128/29 via 198.18.2.10
route add 198.19.1.0/24 via 198.18.2.9 mtu 576
route add blackhole 198.19.2.0/24
route add unreachable 198.19.3.0/24
route add prohibit 198.19.4.0/24
route add 198.19.5.0/24 via 198.18.3.9
route add 198.19.6.0/24 via 198.18.2.9 metric 20
route add 198.19.6.0/24 via 198.18.2.10 metric 10
route add 198.19.7.0/24 via inet6 2001:db8:2::9
route add 198.19.8.0/24 nhid 2
route add 198.19.9.0/24 nhid 3
route add 2001:db8:ff::/48 via 2001:db8:1::9
route add 2001:db8:100::/48 via 2001:db8:2::9
route add 2001:db8:101::/48 via 2001:db8:2::9 mtu lock 1280
route add blackhole 2001:db8:102::/48
route add unreachable 2001:db8:103::/48
route add prohibit 2001:db8:104::/48
route add 2001:db8:105::/48 via 2001:db8:3::9`

func differentialPackets() (frames [][]byte) {
	random, address := rand.New(rand.NewPCG(4, 4)), netip.MustParseAddr
	pick := func(choices ...string) netip.Addr { return address(choices[random.IntN(len(choices))]) }
	for i := range 3000 {
		p := craft.Random(random)
		p.ToMAC, p.FromMAC = net.HardwareAddr{2, 0, 0, 0, 0, 0x0a}, net.HardwareAddr{2, 0, 0, 0, 1, 9}
		p.ID, p.DontFragment, p.RecordRoute = uint16(1+i), random.IntN(2) == 0, random.IntN(15) == 0
		// Each has its own source, so that no rate limit on ICMP errors bites.
		v4, network := p.From.Is4(), random.IntN(2)*random.IntN(11)
		p.From, p.To = address(fmt.Sprintf("2001:db8:ff::%x", 1+i)), address(fmt.Sprintf("2001:db8:%x::%x", 0x100+network%7, i))
		if v4 {
			p.From, p.To = address(fmt.Sprintf("198.19.%d.%d", 128+i/256, i%256)), address(fmt.Sprintf("198.19.%d.%d", network, 120+i%20))
		}
		switch kind := random.IntN(20); {
		case kind == 0:
			p.TTL = uint8(random.IntN(2))
		case kind == 1 && v4:
			p.From = pick("0.0.0.0", "127.0.0.1", "224.0.0.5", "255.255.255.255", "198.18.1.1", "198.18.2.1", "198.19.0.7", "198.19.77.1", "198.19.2.1")
		case kind == 1:
			p.From = pick("::", "::1", "ff02::1", "2001:db8:100::5")
		case kind == 2 && v4:
			p.To = pick("0.0.0.0", "127.0.0.1", "224.0.0.5", "255.255.255.255", "198.18.2.255", "198.18.2.9")
		case kind == 2:
			p.To = pick("::1", "ff02::5", "ff0e::5", "2001:db8:2::9")
		case kind == 3:
			p.ToMAC = net.HardwareAddr{2, 0, 0, 0, 0, 0x77}
		case kind == 4:
			p.Tags = 1
		case kind == 5:
			p.Payload = make([]byte, 1400)
		}
		frame := p.Bytes()
		switch random.IntN(15) {
		case 0:
			frame = frame[:14+random.IntN(min(len(frame)-14, 70))]
		case 1:
			frame = append(frame, "padding"...)
		case 2, 3: // a field ahead of the addresses
			frame[14+random.IntN(8)] = byte(random.Uint32())
			if v4 && p.Tags == 0 && random.IntN(4) > 0 {
				bin.BigEndian.PutUint16(frame[24:], 0)
				bin.BigEndian.PutUint16(frame[24:], packet.Checksum(frame[14:min(14+4*int(frame[14]&15), len(frame))]))
			}
		}
		frames = append(frames, frame)
	}
	return frames
}

// comparableFrames counts IP frames, less what the kernel chooses afresh in its ICMP
// errors, and less its own multicast.
func comparableFrames(frames [][]byte) map[string]int {
	counts := map[string]int{}
	for _, f := range frames {
		switch ip := packet.FindIP(f); {
		case ip == nil || f[0]&1 != 0:
			continue
		case ip[0]>>4 == 4 && ip[9] == 1:
			clear(ip[4:6])
			clear(ip[10:12])
		case ip[0]>>4 == 6 && ip[6] == packet.ICMPv6 && f[11] == 0x0a:
			clear(ip[1:4])
		}
		counts[string(f)]++
	}
	return counts
}

func differentialNetwork(t *testing.T, rpFilter string) *network {
	n := newNetwork(t, lab.Plan{Mode: spec.Route, Ports: []string{"a", "b", "c"}, IPv6: true})
	for _, setting := range [][2]string{{"ipv4/icmp_ratemask", "0"}, {"ipv6/icmp/ratemask", "\n"}, {"ipv4/conf/all/rp_filter", rpFilter}} {
		must(t, n.Hub.Sysctl(setting[0], setting[1]))
	}
	ip(t, n.Hub, differentialRoutes)
	return n
}

// deliveries sends frames from a, and returns what each leaf gets. It tells timed
// how many bytes that was, and how long after the start the last came.
func (n *network) deliveries(frames [][]byte, timed func(leaf, bytes int, took time.Duration)) (byLeaf []map[string]int) {
	start := time.Now()
	taps := []*tap{openTap(n.t, n.Leaves[0]), openTap(n.t, n.Leaves[1]), openTap(n.t, n.Leaves[2])}
	taps[0].send(n.t, frames...)
	for leaf, p := range taps {
		got := p.take()
		p.mu.Lock()
		timed(leaf, len(bytes.Join(got, nil)), p.last.Sub(start))
		p.mu.Unlock()
		byLeaf = append(byLeaf, comparableFrames(got))
	}
	return byLeaf
}

// agree checks that each leaf got from Weir what it got from Linux.
func agree(t *testing.T, weir, linux []map[string]int) {
	t.Helper()
	total := 0
	for leaf, got := range weir {
		differences := 0
		for _, side := range []map[string]int{got, linux[leaf]} {
			for frame := range side {
				if got[frame] == linux[leaf][frame] {
					continue
				}
				differences++
				if differences < 5 {
					t.Errorf("leaf %d: %d from Weir and %d from Linux of %.100x", leaf, got[frame], linux[leaf][frame], frame)
				}
			}
		}
		if differences > 0 {
			t.Errorf("leaf %d: %d differences among %d frames", leaf, differences, len(got))
		}
		total += len(got)
	}
	if total < 50 {
		t.Errorf("only %d frames arrived", total)
	}
}

func TestWeirAndLinuxTreatPacketsAlike(t *testing.T) {
	t.Parallel()
	frames := differentialPackets()
	outcome := func(t *testing.T, io, filter string) []map[string]int {
		n := differentialNetwork(t, filter)
		if io != "" {
			n.start("--io", io, "--kernel-pps", "1000000")
		}
		byLeaf := n.deliveries(frames, func(int, int, time.Duration) {})
		if io != "" && n.forwarded() < 900 {
			t.Errorf("only %d packets took the fast path", n.forwarded())
		}
		for leaf, got := range byLeaf {
			if len(got) < 50 {
				t.Errorf("leaf %d got only %d frames", leaf, len(got))
			}
		}
		return byLeaf
	}
	for _, filter := range []string{"0", "1", "2"} {
		t.Run("rp_filter="+filter, func(t *testing.T) {
			t.Parallel()
			want := outcome(t, "", filter)
			eachIO(t, func(t *testing.T, io string) { agree(t, outcome(t, io, filter), want) })
		})
	}
}

func TestBridgePassesEveryFrameUnchanged(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		n, random := bridged(t).start("--io", io), rand.New(rand.NewPCG(1, 1))
		var frames [][]byte
		for i := range 300 {
			p := craft.Random(random)
			p.Tags, p.TTL, p.ToMAC = i%3, uint8(i%4), [...]net.HardwareAddr{{2, 0, 0, 0, 0, 1}, {255, 255, 255, 255, 255, 255}, {1, 0x80, 0xc2, 0, 0, 0}}[i/3%3]
			frame := p.Bytes()
			if i%5 == 0 {
				bin.BigEndian.PutUint16(frame[12+4*p.Tags:], [...]uint16{0x88b5, 0x8864, 0x88cc, 100}[i%4])
			}
			frames = append(frames, frame)
		}
		from, to := openTap(t, n.a), openTap(t, n.b)
		from.send(t, frames...)
		if got := to.take(); !slices.EqualFunc(got, frames, bytes.Equal) {
			t.Errorf("%d frames arrived, and they are not the %d that were sent", len(got), len(frames))
		}
	})
}
