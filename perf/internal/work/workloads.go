package work

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/weir-router/weir/internal/packet"
)

// The pipeline's tables and traffic. Route i of each family leads to gateway
// i%Gateways, or with ECMP to that and the next ones, Paths in all.
const (
	Routes4  = 100_000
	Routes6  = 200_000
	Gateways = 16
	Paths    = 4
	Flows    = 4096
)

// The address of the pipeline's ports, the router's own, and the link that has a host for each flow.
var (
	portMAC = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	own     = netip.MustParseAddr("198.18.1.1")
	link    = netip.MustParsePrefix("198.19.0.0/16")
)

func hostOnLink(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 19, byte((i + 1) >> 8), byte(i + 1)})
}

// Workload is a setting of the pipeline, and its traffic. The zero value is the
// shortest IPv4 frames by a gateway, into a queue that never builds.
type Workload struct {
	Name, Title string

	OnLink, RPF, ECMP bool
	IPv6              float64 // the share of packets
	// Overload is IMIX, of which the link takes 15 packets for each 16 that arrive.
	// With ECN, half of the flows can be marked.
	Overload, ECN bool
	Batch         int // packets received at once; 0 for the most
}

// Gateway is the plainest workload.
var Gateway = Workload{Name: "gateway", Title: "IPv4 by a gateway"}

// Workloads are those that dpdk/pipeline.c does too.
var Workloads = []Workload{
	Gateway,
	{Name: "on-link", Title: "on-link", OnLink: true},
	{Name: "rp_filter", Title: "rp_filter", RPF: true},
	{Name: "ecmp", Title: "ECMP", ECMP: true},
	{Name: "ipv6", Title: "IPv6 with 200,000 routes", IPv6: 1},
	{Name: "half-ipv6", Title: "half IPv6", IPv6: 0.5},
	{Name: "drops", Title: "IMIX overload with drops", Overload: true},
	{Name: "ecn", Title: "IMIX overload with ECN", Overload: true, ECN: true},
	{Name: "batch32", Title: "batches of 32", Batch: 32},
}

// Head is the start of a frame. Its last two bytes are past the headers, and hold
// the frame's length, little-endian.
type Head = [64]byte

// imix is the simple IMIX, without check sequences.
var imix = [...]int{60, 60, 60, 60, 60, 60, 60, 590, 590, 590, 590, 1514}

// Heads returns a UDP packet of each flow, between hosts that are scattered over the routes.
func (p *Pipeline) Heads(w Workload) *[Flows]Head {
	heads, random := new([Flows]Head), rand.New(rand.NewPCG(1, 1))
	hosts := random.Perm(Flows)
	for i := range heads {
		prefixes, length, tos := p.Prefixes4, 60, byte(0)
		if random.Float64() < w.IPv6 {
			prefixes, length = p.Prefixes6, 62
		}
		from, to := hostIn(prefixes[random.IntN(len(prefixes))]), hostIn(prefixes[random.IntN(len(prefixes))])
		if w.OnLink {
			to = hostOnLink(hosts[i])
		}
		if w.Overload {
			length = imix[random.IntN(len(imix))]
		}
		if w.ECN {
			tos = byte(2 * random.IntN(2))
		}
		heads[i] = newHead(from, to, uint16(1024+i), length, tos)
	}
	return heads
}

func hostIn(p netip.Prefix) netip.Addr {
	if p.IsSingleIP() {
		return p.Addr()
	}
	return p.Addr().Next()
}

func newHead(from, to netip.Addr, port uint16, length int, tos byte) (h Head) {
	const ttl, discard = 64, 9
	be, size := binary.BigEndian, uint16(length-packet.EthernetSize)
	b := append(append(h[:0], portMAC...), portMAC...)
	if from.Is4() {
		b = be.AppendUint16(append(be.AppendUint16(b, packet.TypeIPv4), 0x45, tos), size)
		b = append(append(append(b, 0, 0, 0, 0, ttl, packet.UDP, 0, 0), from.AsSlice()...), to.AsSlice()...)
		be.PutUint16(b[24:], packet.Checksum(b[packet.EthernetSize:]))
	} else {
		b = be.AppendUint16(be.AppendUint32(be.AppendUint16(b, packet.TypeIPv6), 6<<28|uint32(tos)<<20), size-packet.IPv6Size)
		b = append(append(append(b, packet.UDP, ttl), from.AsSlice()...), to.AsSlice()...)
	}
	be.PutUint64(h[len(b):], uint64(port)<<48|discard<<32|uint64(length-len(b))<<16)
	binary.LittleEndian.PutUint16(h[len(h)-2:], uint16(length))
	return h
}

// Outcome is the packets that a pipeline received a second, and the shares of them
// that it sent, dropped and marked.
type Outcome struct{ PPS, Sent, Dropped, Marked float64 }

// Check returns an error unless the outcome shows that the work was done.
func (w Workload) Check(o Outcome) error {
	const slack = 0.01 // for what the queue holds
	// Two workers are not counted at one instant, so with no overload it is the drops that tell.
	excess, done := 0.0, o.Sent > 0.5 && o.Dropped == 0
	if w.Overload {
		excess = 1.0 / 16
		done = o.Sent > 1-excess-slack && o.Dropped > excess-slack
	}
	if !done || (o.Marked > excess/2) != w.ECN {
		return fmt.Errorf("%s: %v, where the link takes %.1f%%", w.Title, o, 100-100*excess)
	}
	return nil
}

func (o Outcome) String() string {
	return fmt.Sprintf("sent %.1f%%, dropped %.1f%% and marked %.1f%%", 100*o.Sent, 100*o.Dropped, 100*o.Marked)
}
