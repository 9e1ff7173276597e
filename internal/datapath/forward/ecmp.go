package forward

import (
	"math/bits"
	"unsafe"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// selectPaths gives each packet whose route has several adjacencies the one that its flow takes.
func (r *Router) selectPaths(frames []frame.Frame) {
	r.hashFlows(&r.hashes, len(frames), uint32(r.seed))
	for set := r.ipv6; set != 0; set &= set - 1 {
		i := bits.TrailingZeros64(set) % vectorSize
		r.hashes[i] = unhashed
		if h := r.memory.Head(frames[i]); isTCPOrUDP(h[next6]) {
			r.hashes[i] = hashFlow(uint32(r.seed), fold(r.seed, h[source6:destination6]), fold(r.seed, h[destination6:ports6]), le.Uint32(h[ports6:]))
		}
	}
	for unusual := r.takePaths(len(frames)) & (r.ipv4 | r.ipv6); unusual != 0; unusual &= unusual - 1 {
		i := bits.TrailingZeros64(unusual)
		r.adjacencies[i] = groupOf(r.adjacencies[i]).path(r.flowHash(frames[i]))
	}
}

// takePaths serves the packets that have a hash, and returns those that want one.
func (r *Router) takePaths(n int) (unusual uint64) {
	for i, hash := range r.hashes[:n] {
		switch group := groupOf(r.adjacencies[i]); {
		case group.needs&needsECMP == 0:
		case hash != unhashed:
			r.adjacencies[i] = group.path(hash)
		default:
			unusual |= 1 << (uint(i) % vectorSize)
		}
	}
	return unusual
}

// unhashed stands for the hash of a packet that flowHash must parse.
const unhashed = 0

// hashFlowsGo hashes the valid IPv4 packets among the first n. It is the twin of hashFlowsAVX2.
func (v *headers) hashFlowsGo(hashes *[vectorSize]uint32, n int, seed uint32) {
	const fragment = 0xff3f << (8 * (flags4 - middle)) // the offset and "more fragments"
	for i, word := range v.middles[:n] {
		hashes[i] = unhashed
		if word&fragment == 0 && isTCPOrUDP(uint8(word>>(8*(protocol4-middle)))) {
			hashes[i] = hashFlow(seed, v.sources[i], v.destinations[i], v.ports[i])
		}
	}
}

// groupOf returns the group whose first this is. A second look in Groups could find a newer one.
func groupOf(first *Adjacency) *NextHopGroup { return (*NextHopGroup)(unsafe.Pointer(first)) }

func isTCPOrUDP(protocol uint8) bool { return protocol == packet.TCP || protocol == packet.UDP }

// flowHash hashes any IP packet's flow. TCP and UDP get a short hash, which
// selectPaths can take straight from their usual headers.
func (r *Router) flowHash(f frame.Frame) uint32 {
	ip := packet.FindIP(r.memory.Headers(f))
	t := ip.Tuple()
	if !isTCPOrUDP(t.Protocol) {
		return ip.FlowHash(r.seed)
	}
	ports := bits.ReverseBytes32(uint32(t.SourcePort)<<16 | uint32(t.DestinationPort))
	return hashFlow(uint32(r.seed), fold(r.seed, ip.Source()), fold(r.seed, ip.Destination()), ports)
}

// hashFlow has only steps that vectors of 32-bit lanes have too.
func hashFlow(seed, source, destination, ports uint32) uint32 {
	const multiplier = 0x9e3779b1
	hash := (seed ^ source) * multiplier
	hash = (hash ^ hash>>15 ^ destination) * multiplier
	hash = (hash ^ hash>>15 ^ ports) * multiplier
	return (hash ^ hash>>15) * multiplier
}

// fold reduces an address to 32 bits.
func fold(seed uint64, address []byte) uint32 {
	if len(address) == 4 {
		return be.Uint32(address)
	}
	return uint32(mix(le.Uint64(address)^seed, le.Uint64(address[8:])^goldenRatio) * goldenRatio >> 32)
}

const goldenRatio = 0x9e3779b97f4a7c15

// mix multiplies, and folds the product's halves together.
func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}
