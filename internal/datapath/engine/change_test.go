package engine

import (
	"errors"
	"math"
	"testing"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

func TestAChangePreparesOnlyWhatDiffers(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	describe := func(second aqm.Rate) spec.Router {
		at := func(rate aqm.Rate) spec.Bottleneck { return spec.Bottleneck{Params: aqm.Params{Rate: rate}} }
		s, err := spec.Router{
			Mode: spec.Bridge, Subscribers: "ShapedDevices.csv", SubscriberPort: "b",
			Ports: []spec.Port{{Name: "a", Bottleneck: at(aqm.Gbit)}, {Name: "b", Bottleneck: at(second)}},
		}.Resolve()
		must(err)
		return s
	}
	pool, err := frame.NewPool(Frames(describe(aqm.Gbit)), 2048)
	must(err)
	files := new(subscriber.Tree)
	e, err := NewWith(describe(aqm.Gbit), files, pool, func() forward.Forwarder { return forward.Bridge{} })
	must(err)
	defer func() { must(errors.Join(e.Stop(0), pool.Close())) }()

	c, err := e.Prepare(describe(100*aqm.Mbit), files, math.MaxInt)
	must(err)
	if c.layout != e.layout || c.ports[0] != nil || c.ports[1] == nil {
		t.Errorf("a new rate for the second port keeps the layout: %v; changes the first: %v; the second: %v", c.layout == e.layout, c.ports[0] != nil, c.ports[1] != nil)
	}
	c.Apply()
	c.Finish()
}
