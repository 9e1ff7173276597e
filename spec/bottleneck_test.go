package spec

import (
	"strings"
	"testing"

	"github.com/weir-router/weir/aqm"
)

func TestBytesAreCountedUnlessTheSettingsSpeakOfPackets(t *testing.T) {
	for _, c := range []struct {
		params aqm.Params
		count  aqm.Count
		limit  int
	}{
		{aqm.Params{}, aqm.CountBytes, 562},
		{aqm.Params{MaxP: 0.2, Limit: 50}, aqm.CountBytes, 50},
		{aqm.Params{Algorithm: "qred"}, aqm.CountBytes, 100},
		{aqm.Params{MinTh: 30, Count: aqm.CountBytes}, aqm.CountBytes, 4218},
		{aqm.Params{Count: aqm.CountPackets}, aqm.CountPackets, 100},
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
