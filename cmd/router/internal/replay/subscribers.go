package replay

import (
	"errors"
	"fmt"
	"time"

	"github.com/weir-router/weir/internal/control/portstatus"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// Files names the subscribers' files, and says which way the capture's packets go.
type Files struct {
	Subscribers, Topology string
	Upload                bool
	Share                 spec.Share
}

// Load reads the files for a port. If none are named, there are no subscribers.
func (f Files) Load(port spec.Port) (who bottleneck.Subscribers, warnings []string, err error) {
	switch {
	case f == Files{}:
		return who, nil, nil
	case f.Subscribers == "":
		return who, nil, errors.New("--topology, --upload and --share are about subscribers; name their ShapedDevices.csv with --subscribers")
	case f.Share != "" && f.Share != spec.ShareByPlan && f.Share != spec.ShareEqual:
		return who, nil, fmt.Errorf("--share: %.40q is not a choice; use %s or %s", f.Share, spec.ShareByPlan, spec.ShareEqual)
	case port.Rate == 0:
		return who, nil, errors.New("the subscribers share the port's rate, and it has none; give one, such as --rate 1gbit")
	}
	t, err := subscriber.Load(f.Subscribers, f.Topology)
	if err != nil {
		return who, nil, err
	}
	who.Direction, who.Given, who.Share = subscriber.Down, port.Given(), f.Share
	if f.Upload {
		who.Direction = subscriber.Up
	}
	who.Layout, err = tree.NewLayout(t, nil)
	return who, t.Warnings, err
}

// readCircuits returns the counts so far, or nil if there are no subscribers.
func (r *replay) readCircuits() *tree.Reading {
	t := r.link.Tree()
	if t == nil || !t.HasSubscribers() {
		return nil
	}
	return t.Read(func(step func(time.Duration)) { step(r.now) })
}

// addCircuits reports the final counts. Rates end at the last arrival, since the time
// that the slowest circuit then takes to empty says nothing of the others.
func (result *Result) addCircuits(atLastArrival, final *tree.Reading) error {
	overall := func(c, early *tree.Counts) {
		c.BitsPerSecond, c.RecentPackets, c.RecentSojourn = 0, c.Packets, c.Sojourn
		if result.Seconds > 0 {
			c.BitsPerSecond = 8 * float64(early.Bytes) / result.Seconds
		}
	}
	for i := range final.Circuits {
		overall(&final.Circuits[i], &atLastArrival.Circuits[i])
	}
	for i := range final.Nodes {
		overall(&final.Nodes[i], &atLastArrival.Nodes[i])
	}
	overall(&final.Unmatched, &atLastArrival.Unmatched)
	final.Busiest = atLastArrival.Busiest
	s, err := portstatus.OfCircuits(status.CircuitQuery{}, final)
	result.Subscribers = &s

	unmatched, all := final.Unmatched.Packets+final.Unmatched.Drops, result.Ports[0].RxPackets
	if unmatched > all/4 {
		result.Warnings = append(result.Warnings, fmt.Sprintf("%d%% of the packets are in no circuit; a replay is of one direction, "+
			"so filter the capture, and give --upload only if the subscribers are its sources", 100*unmatched/all))
	}
	return err
}
