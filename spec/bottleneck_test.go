package spec

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
)

func TestBytesAreCountedUnlessTheSettingsSpeakOfPackets(t *testing.T) {
	for _, c := range []struct {
		params aqm.Params
		count  aqm.Count
		limit  int
	}{
		{aqm.Params{}, aqm.CountBytes, 1024},
		{aqm.Params{Algorithm: "red-le"}, aqm.CountBytes, 562},
		{aqm.Params{MaxP: 0.2, Limit: 50}, aqm.CountBytes, 50},
		{aqm.Params{Algorithm: "qred"}, aqm.CountBytes, 100},
		{aqm.Params{MinTh: 30, Count: aqm.CountBytes}, aqm.CountBytes, 4218},
		{aqm.Params{Algorithm: "red-le", Count: aqm.CountPackets}, aqm.CountPackets, 100},
		{aqm.Params{MinTh: 30}, aqm.CountPackets, 360},
		{aqm.Params{MaxTh: 9}, aqm.CountPackets, 100},
		{aqm.Params{Weight: 0.002}, aqm.CountPackets, 100},
		{aqm.Params{Algorithm: aqm.Custom, Points: []aqm.Point{{At: 5}, {At: 15, P: 1}}}, aqm.CountPackets, 100},
		{aqm.Params{Algorithm: aqm.PIEQueue}, "", 1000},
	} {
		c.params.Rate = 10 * aqm.Mbit
		once, err := Bottleneck{Params: c.params}.Resolve()
		twice, _ := once.Resolve()
		if err != nil || once.Count != c.count || once.Limit != c.limit || twice.Count != c.count {
			t.Errorf("%+v: counts %q and then %q, with the limit %d (%v); want %q and %d", c.params, once.Count, twice.Count, once.Limit, err, c.count, c.limit)
		}
	}
}

func TestARateAloneIsolatesFlowsAndAGivenFrameIsThePapers(t *testing.T) {
	for _, c := range []struct {
		params  aqm.Params
		isolate aqm.Isolation
		graced  bool
	}{
		{aqm.Params{}, aqm.IsolateFlows, true},
		{aqm.Params{ECN: true, Limit: 20, MaxP: 0.2}, aqm.IsolateFlows, true},
		{aqm.Params{Isolate: aqm.IsolateHosts}, aqm.IsolateHosts, true},
		{aqm.Params{Algorithm: "tr-red", Isolate: aqm.IsolateFlows}, aqm.IsolateFlows, true},
		{aqm.Params{Isolate: aqm.IsolateNone}, aqm.IsolateNone, false},
		{aqm.Params{Algorithm: "red-le"}, aqm.IsolateNone, false},
		{aqm.Params{MinTh: 5}, aqm.IsolateNone, false},
		{aqm.Params{MaxThTime: 20 * time.Millisecond}, aqm.IsolateNone, false},
		{aqm.Params{Weight: 0.002, Isolate: aqm.IsolateFlows}, aqm.IsolateFlows, false},
		{aqm.Params{Algorithm: aqm.Custom, Points: []aqm.Point{{}, {At: 1, P: 1}}, Isolate: aqm.IsolateFlows}, aqm.IsolateFlows, false},
	} {
		c.params.Rate = 10 * aqm.Mbit
		once, err := Bottleneck{Params: c.params}.Resolve()
		if papers := once.Grace == 0 && once.DropGap == 0 && once.QueueShare == 0; err != nil || once.Isolation() != c.isolate || papers == c.graced {
			t.Errorf("%+v resolves to %+v (%v)", c.params, once.Params, err)
		}
		if twice, _ := once.Resolve(); !reflect.DeepEqual(once, twice) {
			t.Errorf("%+v resolves again to %+v", once, twice)
		}
	}
}

func TestQueueSettingsThatAreRefused(t *testing.T) {
	for want, b := range map[string]Bottleneck{
		`isolate: "host" is not a choice`:    {Params: aqm.Params{Rate: aqm.Mbit, Isolate: "host"}},
		"no rate is set":                     {Params: aqm.Params{Isolate: aqm.IsolateFlows}},
		`count: "bits" is not a choice`:      {Params: aqm.Params{Rate: aqm.Mbit, Count: "bits"}},
		`"diffserv8" is not a choice`:        {Params: aqm.Params{Rate: aqm.Mbit, Algorithm: aqm.CakeQueue, Diffserv: "diffserv8"}},
		`framing: there is no framing "dsl"`: {Framing: "dsl"},
		"mpu: 300 is out of range":           {MPU: 300},
	} {
		if _, err := b.Resolve(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
