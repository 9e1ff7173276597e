// Command step is the router with one more algorithm. Copy it to a module of your own to start from.
package main

import (
	"cmp"
	"log"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/cmd/router/cli"
)

// step signals a packet that has waited longer than target, at most once in each interval.
type step struct {
	aqm.Passive
	target, interval time.Duration
}

// Depart keeps the time of a queue's next signal in the first word of its state.
func (s *step) Depart(state *aqm.State, q *aqm.Queue) aqm.Verdict {
	if q.Sojourn <= s.target || q.Now < time.Duration(state[0]) {
		return aqm.Pass
	}
	state[0] = uint64(q.Now + s.interval)
	return aqm.Signal
}

func main() {
	info := aqm.Info{Name: "step", Summary: "a signal in each interval, while the delay is over a target", Keys: []string{"target", "interval"}}
	defaults := func(p *aqm.Params) {
		p.Target, p.Interval = cmp.Or(p.Target, 10*time.Millisecond), cmp.Or(p.Interval, 50*time.Millisecond)
	}
	build := func(p aqm.Params) aqm.Manager { return &step{target: p.Target, interval: p.Interval} }
	if err := aqm.Register(info, defaults, build); err != nil {
		log.Fatal(err)
	}
	cli.Main()
}
