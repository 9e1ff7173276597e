package engine

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

// sharedCPU is a real-time worker and a busy process on one CPU, in virtual time.
type sharedCPU struct {
	poll       spec.Poll
	pps        float64
	switchCost time.Duration // of a sleep, charged to the worker
	stolen     float64       // the share of the time that a hypervisor takes
}

type sharing struct {
	leastInASecond time.Duration // that the busy process had in any 950 ms
	napping        float64       // the share of all time
	longestNap     time.Duration
	backlog        int // the most packets that waited
}

func (c sharedCPU) run() (s sharing) {
	const length, perPacket, perPass = 3 * time.Second, 2 * time.Microsecond, 2 * time.Microsecond
	random := rand.New(rand.NewPCG(1, 2))
	var now, ran, napped time.Duration
	var others [2 * length / time.Millisecond]time.Duration // the busy process's time, by the millisecond
	i, served := idler{poll: c.poll, realTime: &napper{clock: func() time.Duration { return now }, cpuTime: func() time.Duration { return ran }}}, 0
	waiting := func() int { return int(now.Seconds()*c.pps) - served }
	work := func(d time.Duration) { now, ran = now+time.Duration(float64(d)/(1-c.stolen)), ran+d }
	leave := func(d time.Duration) {
		start := now
		work(c.switchCost)
		if away := d - (now - start); away > 0 {
			others[now/time.Millisecond] += time.Duration(float64(away) * (1 - c.stolen))
			now += away
		}
	}
	for now < length {
		start, packets := now, min(waiting(), batchSize)
		s.backlog, served = max(s.backlog, waiting()), served+packets
		work(perPass + time.Duration(packets)*perPacket)
		i.account(start, 2*packets)
		switch step, nap := i.next(start, 2*packets); step {
		case takeNap:
			s.longestNap, napped = max(s.longestNap, nap), napped+nap
			if random.IntN(10) == 0 { // a signal cuts it short
				nap /= 4
			}
			i.leaveCPU(func() { leave(nap) })
		case takeSleep:
			i.leaveCPU(func() { leave(time.Duration(float64(served+1)/c.pps*1e9) + 1 - now) })
		}
	}
	s.leastInASecond, s.napping = time.Second, float64(napped)/float64(now)
	for from := range length/time.Millisecond - 950 {
		var had time.Duration
		for _, d := range others[from : from+950] {
			had += d
		}
		s.leastInASecond = min(s.leastInASecond, had)
	}
	return s
}

// The worker can forward just under 0.5 Mpps.
func TestLinuxNeverHasToStopARealTimeWorker(t *testing.T) {
	for _, poll := range []spec.Poll{spec.AutoPoll, spec.Sleep} {
		for _, pps := range []float64{1e3, 2e4, 1e5, 4e5, 4.8e5, 2e6} {
			for _, c := range []sharedCPU{{poll, pps, 2 * time.Microsecond, 0}, {poll, pps, 20 * time.Microsecond, 0}, {poll, pps, 60 * time.Microsecond, 0.1}} {
				s := c.run()
				switch {
				case s.leastInASecond < 50*time.Millisecond:
					t.Errorf("%+v: the busy process had only %v in 950 ms", c, s.leastInASecond)
				case c.stolen > 0:
				case s.napping > 0.1 || pps <= 2e4 && s.napping > 0:
					t.Errorf("%+v: it naps for %.1f%% of the time", c, 100*s.napping)
				case pps <= 4e5 && (s.longestNap > shortNap || s.backlog > batchSize):
					t.Errorf("%+v: it naps for up to %v, and %d packets wait", c, s.longestNap, s.backlog)
				}
			}
		}
	}
}
