package bottleneck

import (
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// arp returns the start of an ARP packet, whose sender's MAC ends in from.
func arp(from uint8) []byte { return []byte{6: 2, 11: from, 12: 0x08, 13: 0x06, 41: 0} }

// bfd returns the headers of a packet to BFD's port, from a host of the first test network.
func bfd(from, ttl uint8) []byte {
	h := udp(from, 200, 5000, 0, 0)
	h[11], h[22], h[36], h[37] = from, ttl, 3784>>8, 3784&0xff
	return h
}

func at(rate aqm.Rate, headers []byte, length int) source {
	return source{headers: headers, length: length, every: time.Duration(8e9 * float64(length) / float64(rate))}
}

// delivered offers sources for ten seconds, and returns how many packets of each left.
func (r *treeRig) delivered(sources ...source) []int {
	counts := make([]int, len(sources))
	r.sent = func(f frame.Frame) {
		counts[slices.IndexFunc(sources, func(s source) bool { return slices.Equal(s.headers[:38], r.frames.Head(f)[:38]) })]++
	}
	r.offer(10*time.Second, sources)
	return counts
}

func TestControlTrafficCrossesAFullPort(t *testing.T) {
	const rate = 10 * aqm.Mbit
	scan := make([]source, 50)
	for i := range scan {
		scan[i] = at(12*aqm.Mbit/50, udp(uint8(100+i), uint8(100+i), 9, 0, 0), 200)
		scan[i].next = time.Duration(i) * scan[i].every / 50
	}
	for name, flood := range map[string][]source{
		"a scan of unlisted addresses": scan,
		"another host's ARP":           {at(12*aqm.Mbit, arp(9), 200)},
		"BFD from beyond the link":     {at(12*aqm.Mbit, bfd(9, 254), 200)},
	} {
		for _, algorithm := range []aqm.Algorithm{"", aqm.DropTail, aqm.CakeQueue} {
			r := newTreeRig(t, spec.Bottleneck{Params: aqm.Params{Algorithm: algorithm, Rate: rate}}, subscriber.Down,
				&subscriber.Tree{Circuits: []subscriber.Circuit{circuit(1, subscriber.Root, rate, rate)}})
			asking := []source{{headers: arp(7), length: 60, every: 100 * ms, next: 3 * ms}, {headers: bfd(8, 255), length: 66, every: 100 * ms, next: 5 * ms}}
			if got := r.delivered(slices.Concat(asking, flood, []source{at(2*rate, udp(1, 1, 1, 0, 0), 1500)})...); got[0] != 100 || got[1] != 100 {
				t.Errorf("beside %s, under %q, %d ARP and %d BFD packets of 100 crossed", name, algorithm, got[0], got[1])
			}
		}
	}
}

func TestImitatingControlTrafficGainsNothing(t *testing.T) {
	const rate, plan, length = 200 * aqm.Mbit, 2 * aqm.Mbit, 1250
	for name, c := range map[string]struct {
		headers []byte
		most    aqm.Rate
	}{
		"a subscriber's BFD":         {bfd(1, 255), plan},
		"an unlisted address's BFD":  {bfd(9, 255), plan},
		"ARP, which goes no further": {arp(1), rate / 20},
	} {
		files := &subscriber.Tree{Circuits: []subscriber.Circuit{circuit(1, subscriber.Root, 0, plan)}}
		r := newTreeRig(t, spec.Bottleneck{Params: aqm.Params{Rate: rate}}, subscriber.Up, files.Enforced(spec.Router{Unlisted: spec.Plan{Down: plan, Up: plan}}))
		if got := aqm.Rate(r.delivered(at(30*aqm.Mbit, c.headers, length))[0] * length * 8 / 10); got > c.most*101/100 || got < c.most*9/10 {
			t.Errorf("%s got %v, want %v", name, got, c.most)
		}
	}
}
