package bottleneck

import (
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// eachDefaultQueue runs a test on a port of 10 Mbit/s, and on a circuit of that rate.
func eachDefaultQueue(t *testing.T, ecn bool, test func(*testing.T, *rig)) {
	t.Run("port", func(t *testing.T) {
		test(t, newRig(t, spec.Bottleneck{Params: aqm.Params{Rate: 10 * aqm.Mbit, ECN: ecn}}))
	})
	t.Run("circuit", func(t *testing.T) {
		files := &subscriber.Tree{Circuits: []subscriber.Circuit{circuit(1, subscriber.Root, 0, 10*aqm.Mbit)}}
		test(t, newTreeRig(t, spec.Bottleneck{Params: aqm.Params{Rate: aqm.Gbit, ECN: ecn}}, subscriber.Down, files).rig)
	})
}

func TestTheDefaultSparesBurstsBesideAFlood(t *testing.T) {
	eachDefaultQueue(t, false, func(t *testing.T, r *rig) {
		arrived := 0
		r.sent = func(f frame.Frame) { arrived += int(r.portOf(f)) }
		flood := []source{{udp(1, 1, 0, 0, 0), 1250, ms / 2, 0}}
		for range 20 {
			r.Enqueue(r.now, r.batch(40, udp(1, 1, 1, 0, 0), 1250))
			r.offer(250*ms, flood)
		}
		if s := r.state(); arrived != 800 || s.Drops.Early == 0 || s.Queue > 200 {
			t.Errorf("%d of 800 packets in bursts arrived, %d packets wait, and the drops are %+v", arrived, s.Queue, s.Drops)
		}
	})
}

func TestTheDefaultSignalsAQueuesOldestPacket(t *testing.T) {
	for _, tos := range []uint8{0, 2} {
		eachDefaultQueue(t, true, func(t *testing.T, r *rig) {
			var offered, next uint32
			var signalledAt time.Duration
			heard := false
			r.sent = func(f frame.Frame) {
				if !heard && (r.numberOf(f) != next || r.frames.Head(f)[15]&3 == 3) {
					if heard = true; r.now-signalledAt > 3*ms || offered-next < 10 {
						t.Errorf("the signal at %v left at %v, ahead of %d packets", signalledAt, r.now, offered-next)
					}
				}
				next++
			}
			for ; !heard && r.now < 5*time.Second; offered++ {
				r.Enqueue(r.now, r.batch(1, udp(1, 1, 1, tos, offered), 1250))
				if s := r.state(); signalledAt == 0 && s.Drops.Early+s.Marked > 0 {
					signalledAt = r.now
				}
				r.runTo(r.now + ms/2)
			}
			if s := r.state(); !heard || (s.Marked > 0) != (tos != 0) || (s.Drops.Total() > 0) != (tos == 0) {
				t.Errorf("with ECN bits %d: %d marks, and the drops %+v", tos, s.Marked, s.Drops)
			}
		})
	}
}
