package engine

import (
	"errors"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/spec"
)

// stuck is a device that always has a packet if asked to, and never has room.
type stuck struct{ arrivals, polls int }

func (d *stuck) Receive(batch []frame.Frame, cache *frame.Cache) int {
	n := cache.Take(batch[:min(d.arrivals, len(batch))])
	d.arrivals -= n
	return n
}
func (*stuck) FD() int                                { return -1 }
func (d *stuck) BusyPoll()                            { d.polls++ }
func (*stuck) Room(*frame.Cache) (room, inFlight int) { return 0, 0 }
func (*stuck) Transmit([]frame.Frame, *frame.Cache)   {}
func (*stuck) Pending() bool                          { return false }
func (*stuck) Outcome() (unsent, refused uint64)      { return 0, 0 }

// newStuckBridge returns an engine that the test steps by itself.
func newStuckBridge(t *testing.T) (*Engine, *stuck) {
	s, err := spec.Router{Mode: spec.Bridge, Ports: []spec.Port{{Name: "a"}, {Name: "b"}}}.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	pool, err := frame.NewPool(Frames(s), 2048)
	if err != nil {
		t.Fatal(err)
	}
	e, err := New(s, pool, func() forward.Forwarder { return forward.Bridge{} })
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := errors.Join(e.close(), pool.Close()); err != nil {
			t.Error(err)
		}
	})
	d := new(stuck)
	if e.Connect(0, port.Device{Receivers: []port.Receiver{d}, BusyPollers: []port.BusyPoller{d}}) != nil || e.Connect(1, port.Device{Transmitters: []port.Transmitter{d}}) != nil {
		t.Fatal("connecting failed")
	}
	return e, d
}

func TestAnUnshapedQueueIsBoundedInTime(t *testing.T) {
	e, d := newStuckBridge(t)
	for now := time.Duration(0); now < time.Second; now += time.Millisecond {
		d.arrivals = 1
		e.workers[0].pass(now)
	}
	if p := e.State().Ports[1]; p.Queue != 51 || p.Drops.Overflow != 949 {
		t.Errorf("%d packets wait and %d overflowed, want those of the last %v", p.Queue, p.Drops.Overflow, staleAfter)
	}
}

func TestDriversAreBusyPolledOnlyWhileTheWorkerSpins(t *testing.T) {
	e, d := newStuckBridge(t)
	w, now := e.workers[0], time.Duration(0)
	run := func(movedEachPass int) (polls int) {
		before := d.polls
		for range 100 {
			now += 100 * time.Microsecond
			w.rest(now, movedEachPass)
		}
		return d.polls - before
	}
	if light, heavy := run(1), run(100); light != 0 || heavy < 60 {
		t.Errorf("%d polls under a light load, and %d under a heavy one", light, heavy)
	}
}

func TestARealTimeWorkerSpinsOnlyBriefly(t *testing.T) {
	i := idler{poll: spec.AutoPoll, spinning: true, realTime: new(napper)}
	soon, _ := i.next(realTimeSpin/2, 0)
	if later, _ := i.next(2*realTimeSpin, 0); soon != pollDrivers || later != takeSleep {
		t.Errorf("its steps after the last packet are %d and %d", soon, later)
	}
}

func TestTheLongestGapLeavesOutSleep(t *testing.T) {
	var i idler
	i.account(time.Millisecond, 1)
	i.slept = true
	i.account(time.Second, 1)
	if i.account(time.Second+3*time.Millisecond, 0); i.longestGap != 3*time.Millisecond {
		t.Errorf("the longest gap is %v", i.longestGap)
	}
}
