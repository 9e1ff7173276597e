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

func TestARealTimeWorkerLeavesItsCPU(t *testing.T) {
	e, d := newStuckBridge(t)
	w, now := e.workers[0], time.Duration(0)
	w.realTime = true
	naps := func(movedEachPass int) (naps int) {
		for end := now + 20*spinWindow; now < end; now += 10 * time.Microsecond {
			if w.rest(now, movedEachPass); w.slept && w.spinning {
				now, naps = now+nap, naps+1
			}
		}
		return naps
	}
	if keepingUp, behind := naps(10), naps(2*batchSize); keepingUp < 17 || keepingUp > 20 || behind != 0 {
		t.Errorf("in 20 windows, %d naps while it kept up, and %d while it was behind", keepingUp, behind)
	}
	polls := d.polls
	w.sleeper.doorbell.Arm()
	w.sleeper.doorbell.Ring()
	if w.rest(w.lastMove+2*realTimeSpin, 0); !w.spinning || !w.slept || d.polls != polls {
		t.Error("it spins on after the packets have stopped")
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
