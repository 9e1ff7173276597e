package work

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	// firstHost is 100.64.0.0, in the space that ISPs share. Host i has the address i after it.
	firstHost = 100<<24 | 64<<16
	longFrame = 1514

	// flowsPerCircuit is a power of two, and the most workers that traffic can be spread over.
	flowsPerCircuit = 4

	// Where a frame has its host's address, its flow's number and its own.
	hostAt, flowAt, sequenceAt = 30, 35, 44
)

func hostOf(i int) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, firstHost+uint32(i))))
}

// Round returns the hosts that one round of packets goes to, in a random order. Every eighth
// host is there twice, so that only a scheduler can give them equal rates.
func Round(hosts int) []uint32 {
	var round []uint32
	for i := range uint32(hosts) {
		if round = append(round, i); i%8 == 0 {
			round = append(round, i)
		}
	}
	// A length with no factor in common with a batch's gives no host a fixed place in the batches.
	for i := uint32(1); len(round)%2 == 0 || len(round)%3 == 0 || len(round)%5 == 0; i++ {
		round = append(round, i%uint32(hosts))
	}
	rand.New(rand.NewPCG(2, 1)).Shuffle(len(round), func(i, j int) { round[i], round[j] = round[j], round[i] })
	return round
}

// traffic writes the headers of full-sized UDP packets, one round after another.
// dpdk/sched.c does the same.
type traffic struct {
	round []uint32
	next  int // in the round

	// A packet's flow is firstFlow and the bits of flowMask at random.
	firstFlow, flowMask byte
	draw                uint64
	sequence            uint32
}

var trafficHead = newHead(netip.MustParseAddr("198.18.0.1"), hostOf(0), 1024, longFrame, 0)

func (t *traffic) fill(memory frame.Base, batch []frame.Frame) {
	s := *t // in registers
	for i, f := range batch {
		s.draw, s.sequence = s.draw*6364136223846793005+1442695040888963407, s.sequence+1
		head := (*Head)(memory.Head(f)[:])
		*head = trafficHead
		binary.BigEndian.PutUint32(head[hostAt:], firstHost+s.round[s.next])
		head[flowAt] = s.firstFlow | byte(s.draw>>62)&s.flowMask
		binary.LittleEndian.PutUint32(head[sequenceAt:], s.sequence)
		batch[i] = f.WithLen(longFrame)
		if s.next++; s.next == len(s.round) {
			s.next = 0
		}
	}
	*t = s
}

// makeTCP turns packets that were just filled into segments of data, with rising sequence numbers.
func makeTCP(memory frame.Base, batch []frame.Frame) {
	const protocolAt, numberAt, flagsAt = 23, 38, 46
	for _, f := range batch {
		head := memory.Head(f)
		binary.BigEndian.PutUint32(head[numberAt:], 64*binary.LittleEndian.Uint32(head[sequenceAt:]))
		head[protocolAt], head[flagsAt], head[flagsAt+1] = packet.TCP, 5<<4, packet.FlagACK
	}
}

// Audit is what a link saw of the packets that a scheduler sent. All hosts should get one rate.
type Audit struct {
	PacketsEach float64 // that a host was due
	// Error99 and WorstError are how far a host's packets were from that, as a share of it:
	// at most for 99 hosts in 100, and for all.
	Error99, WorstError float64
	Reordered           uint64 // packets that left after a later one of their flow
}

// AuditOf judges the packets that each host got, when they were due equal shares of a total.
func AuditOf(packets []float64, total float64) Audit {
	a := Audit{PacketsEach: total / float64(len(packets))}
	errs := make([]float64, len(packets))
	for i, n := range packets {
		errs[i] = max(n-a.PacketsEach, a.PacketsEach-n) / a.PacketsEach
	}
	slices.Sort(errs)
	a.Error99, a.WorstError = errs[(len(errs)-1)*99/100], errs[len(errs)-1]
	return a
}
