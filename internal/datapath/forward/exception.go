package forward

import (
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// decide decides any frame, and rewrites it if it is to be transmitted. The stages
// must do just as it does with each packet that they forward.
func (r *Router) decide(f *frame.Frame) Decision {
	h := r.memory.Head(*f)
	switch etherType := be.Uint16(h[12:]); {
	case f.Len() < packet.EthernetSize:
		return Dropped(drop.For.Malformed)
	case MAC(le.Uint64(h[:])&macMask) != r.port.MAC:
	case etherType == packet.TypeIPv4:
		return r.route4(f)
	case etherType == packet.TypeIPv6:
		return r.route6(f)
	}
	return PuntLocal.To(r.in)
}

// selectECMP returns the adjacency that a packet's flow takes.
func (r *Router) selectECMP(t *NextHopGroup, f frame.Frame) *Adjacency {
	i := 0
	if len(t.Adjacencies) > 1 {
		hash := r.flowHash(f)
		for hash > t.Adjacencies[i].upTo {
			i++
		}
	}
	return &t.Adjacencies[i]
}

// resolve writes the link addresses for an adjacency, and reports whether the
// neighbour's is known. onLink names the destination as a neighbour.
func (r *Router) resolve(h *frame.Head, adjacency *Adjacency, onLink NeighbourKey) bool {
	neighbour := adjacency.Gateway
	if neighbour == nil {
		if neighbour = r.view.Neighbours.Find(onLink); neighbour == nil {
			return false
		}
	}
	mac, ok := neighbour.use()
	if ok {
		setMACs(h, mac, adjacency.Source)
	}
	return ok
}

func setMACs(h *frame.Head, to, from MAC) {
	le.PutUint64(h[:], uint64(to|from<<48))
	le.PutUint32(h[8:], uint32(from>>16))
}
