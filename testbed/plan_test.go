package testbed

import (
	"strings"
	"testing"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/config"
)

func TestTheRankingsEntrantsMeetEqualBuffersInEveryContest(t *testing.T) {
	plan, err := NewPlan([]string{"rfc7928", "links"}, nil, 1)
	must(t, err)
	contests := map[string]int{}
	for _, c := range plan.cells {
		contests[c.Algorithm]++
		for _, stage := range c.Stages {
			p := stage.Port
			if p.Limit != 100 || p.DeviceQueue != 0 || strings.HasSuffix(c.Algorithm, "+flows") && p.Isolate != aqm.IsolateFlows {
				t.Errorf("%s: limit %d, device queue %d, isolate %q", name(&c), p.Limit, p.DeviceQueue, p.Isolate)
			}
		}
		if back := c.Router(0).Ports[0]; c.Experiment == "asymmetric" && (back.Rate != aqm.Mbit || back.Algorithm != c.Stages[0].Port.Algorithm) {
			t.Errorf("%s: the way back has %s at %v", name(&c), back.Algorithm, back.Rate)
		}
	}
	for algorithm, n := range contests {
		if n != contests["cake"] {
			t.Errorf("%s is in %d contests, and cake in %d", algorithm, n, contests["cake"])
		}
	}
}

func TestSettingECNReachesTheQueueAndTheSendersOfTCP(t *testing.T) {
	plan, err := NewPlan([]string{"asymmetric", "bursts"}, []config.Setting{{Key: "ecn", Text: "true"}}, 1)
	must(t, err)
	for _, c := range plan.cells {
		for _, traffic := range c.Traffic {
			if !c.Stages[0].Port.ECN || len(c.Senders) != 1 || !c.Senders[0].ECN || traffic.ECN != traffic.OverTCP() {
				t.Fatalf("%s: the queue's ecn is %t, the senders are %v, and the ecn of %s is %t", name(&c), c.Stages[0].Port.ECN, c.Senders, traffic.Kind, traffic.ECN)
			}
		}
	}
}
