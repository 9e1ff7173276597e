package bottleneck

import (
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

const slowUpload = 1900 * aqm.Kbit

// besideUploads offers four uploads that fill the link, and four flows of ACKs, each at about a rate.
// It returns the ACKs' mean wait, and the uploads' share of the link.
func besideUploads(t *testing.T, p aqm.Params, acks aqm.Rate) (wait time.Duration, share float64) {
	const over = 20 * time.Second
	p.Rate = slowUpload
	r := newRig(t, spec.Bottleneck{Params: p})
	var sources []source
	for i := range uint16(4) {
		sources = append(sources, at(slowUpload/4, udp(1, 1, 10+i, 0, 0), 1514), at(acks+aqm.Rate(i)*1700, udp(1, 1, i, 0, 0), 66))
	}
	var small, uploaded int
	r.sent = func(f frame.Frame) {
		if r.portOf(f) < 10 {
			wait, small = wait+r.now-r.frames.Meta(f).Arrived, small+1
		} else {
			uploaded += f.Len()
		}
	}
	r.offer(over, sources)
	return wait / time.Duration(small), float64(8*uploaded) / over.Seconds() / float64(slowUpload)
}

func TestACKsDoNotWaitForARoundOfUploads(t *testing.T) {
	const onePacket = 1514 * 8 * time.Second / time.Duration(slowUpload)
	for _, p := range []aqm.Params{{}, {Isolate: aqm.IsolateSources}, {Algorithm: aqm.CakeQueue}} {
		if wait, _ := besideUploads(t, p, 60*aqm.Kbit); wait > onePacket*6/10 {
			t.Errorf("under %q and %q an ACK waits %v, and a full packet takes %v", p.Algorithm, p.Isolate, wait, onePacket)
		}
		// Eight flows and the allowance are nine shares.
		for acks := 200 * aqm.Kbit; acks < 600*aqm.Kbit; acks += 50 * aqm.Kbit {
			if _, share := besideUploads(t, p, acks); share < 0.98*4/9 {
				t.Errorf("under %q and %q, small packets at %v leave the uploads %.2f of the link", p.Algorithm, p.Isolate, acks, share)
			}
		}
	}
}
