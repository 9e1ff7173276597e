package bottleneck

import (
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

const ms = time.Millisecond

func ipv4(tos byte) []byte { return []byte{12: 0x08, 14: 0x45, 15: tos} }

func TestObserverSeesEveryDropAndMark(t *testing.T) {
	for _, algorithm := range []aqm.Algorithm{"red", "pie", "codel", "fq-codel", "cake"} {
		s := spec.Bottleneck{Params: aqm.Params{Algorithm: algorithm, Rate: 10 * aqm.Mbit, ECN: true, Limit: 100}}
		r := newRig(t, s)
		w := &witness{rig: r}
		r.Observe(w)
		for i := range 4000 {
			r.Enqueue(r.now, r.batch(1+i/3000*3, ipv4(byte(i&1)), 1500))
			r.runTo(r.now + ms)
			if i == 1000 {
				s.Limit++
				r.change(s)
			}
		}
		r.Discard()
		got := r.state()
		if w.drops != got.Drops || w.marked != got.Marked || got.Marked == 0 || got.Drops.Early == 0 || got.Drops.LinkDown == 0 {
			t.Errorf("%s: observed %+v and %d marks, counted %+v and %d", algorithm, w.drops, w.marked, got.Drops, got.Marked)
		}
	}
}

func TestControlTrafficLeavesFirst(t *testing.T) {
	s := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Rate: 12 * aqm.Mbit}, DeviceQueue: 10, Delay: 20 * ms}
	r := newRig(t, s)
	var left time.Duration
	r.sent = func(f frame.Frame) {
		if f.Len() == 60 {
			left = r.now
		}
	}
	r.Enqueue(0, r.batch(100, nil, 1500))
	r.runTo(5 * ms)
	r.EnqueueControl(r.now, r.batch(1, nil, 60))
	r.change(s)
	r.state()
	r.runTo(time.Second)
	if left < 25*ms || left > 26*ms {
		t.Errorf("left at %v, want the delay and at most one packet's time after 5ms", left)
	}
}

func TestControlTrafficIsPoliced(t *testing.T) {
	r := newRig(t, spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Rate: 8 * aqm.Mbit, Limit: 50}})
	control := 0
	r.sent = func(f frame.Frame) {
		if f.Len() == 500 {
			control += f.Len()
		}
	}
	for r.now < time.Second {
		r.Enqueue(r.now, r.batch(50, nil, 1000)) // leaves no room for what is over the share
		r.EnqueueControl(r.now, r.batch(4, nil, 500))
		r.runTo(r.now + ms)
	}
	if sent := r.state().SentBytes; control < 50_000 || control > 55_000 || sent > 1_002_000 {
		t.Errorf("sent %d bytes, %d of them control; want a megabyte, and 5%% with a burst", sent, control)
	}

	r = newRig(t, spec.Bottleneck{})
	r.EnqueueControl(0, r.batch(100, nil, 1500))
	if s := r.state(); s.Device != ControlFrames || s.Queue != 100-ControlFrames {
		t.Errorf("unshaped: %d wait as control and %d in the queue", s.Device, s.Queue)
	}
}

func TestFramingSetsTheRateUnderEveryDiscipline(t *testing.T) {
	tagged := append([]byte{12: 0x81, 16: 0x08, 17: 0}, udp(1, 1, 1, 0, 0)[14:]...)
	for _, c := range []struct {
		spec         spec.Bottleneck
		headers      []byte
		length, cost int
	}{
		{spec.Bottleneck{Framing: "ethernet"}, ipv4(0), 54, 84},
		{spec.Bottleneck{Framing: "ethernet ether-vlan"}, tagged, 118, 142},
		{spec.Bottleneck{Framing: "pppoe-vcmux", DeviceQueue: 3}, ipv4(0), 114, 159},
		{spec.Bottleneck{Framing: "ptm", Overhead: 30}, nil, 114, 133},
		{spec.Bottleneck{MPU: 100, Overhead: 4}, ipv4(0), 60, 100},
	} {
		for _, c.spec.Algorithm = range []aqm.Algorithm{aqm.DropTail, "red", aqm.CoDelQueue, aqm.CakeQueue} {
			c.spec.Rate, c.spec.Burst = 8*aqm.Mbit, 1 // a byte a microsecond
			r := newRig(t, c.spec)
			var last time.Duration
			r.sent = func(frame.Frame) { last = r.now }
			r.Enqueue(0, r.batch(21, c.headers, c.length))
			r.runTo(time.Second)
			if want := time.Duration(20*c.cost-1) * time.Microsecond; last != want {
				t.Errorf("%+v: the last packet left at %v, want %v", c.spec, last, want)
			}
		}
	}
}

func TestDropStale(t *testing.T) {
	for rate, want := range map[aqm.Rate]uint64{0: 150, aqm.Gbit: 0} {
		r := newRig(t, spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Rate: rate}, DeviceQueue: 8})
		r.Enqueue(1*ms, r.batch(150, nil, 100))
		r.Enqueue(2*ms, r.batch(20, nil, 100))
		r.DropStale(2 * ms)
		r.now = 2 * ms
		r.runTo(time.Second)
		if s := r.state(); s.Drops.Overflow != want || s.Sent != 170-want {
			t.Errorf("rate %v: dropped %d and sent %d, want %d dropped", rate, s.Drops.Overflow, s.Sent, want)
		}
	}
}
