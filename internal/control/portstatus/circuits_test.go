package portstatus

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

// town has circuits 1 to 130, each busier than the last. They hang in turn on
// "AP 1" and "AP 10", which are under "Tower", and on "AP 12".
func town() *tree.Reading {
	t := &subscriber.Tree{Nodes: []subscriber.Node{
		{Name: "Tower", Parent: subscriber.Root}, {Name: "AP 1", Parent: 0, Max: [2]aqm.Rate{10 * aqm.Mbit, 0}}, {Name: "AP 10", Parent: 0}, {Name: "AP 12", Parent: subscriber.Root},
	}}
	r := &tree.Reading{Tree: t, Rate: aqm.Gbit, Nodes: make([]tree.Counts, len(t.Nodes))}
	for i := range 130 {
		t.Circuits = append(t.Circuits, subscriber.Circuit{
			ID: fmt.Sprint(i + 1), Parent: int32(1 + i%3), Addresses: []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("198.18.%d.1/32", i+1))},
			Plan: [2]subscriber.Plan{{Min: aqm.Mbit, Max: 50 * aqm.Mbit}},
		})
		r.Circuits = append(r.Circuits, tree.Counts{BitsPerSecond: float64(i)})
	}
	t.Circuits[4].Name, t.Circuits[5].Name = "Jörg MÜLLER", "Søren Weiß"
	t.Circuits[6].Devices = []subscriber.Device{{Name: "Barn dish", MAC: "02-00-5E-AB-CD-EF"}}
	t.Circuits[7].Addresses = []netip.Prefix{netip.MustParsePrefix("2001:db8:77::/48")}
	return r
}

func TestQueries(t *testing.T) {
	type query = status.CircuitQuery
	for q, want := range map[query]string{
		{Search: "muller"}: "5 of 1", {Search: " Müller"}: "5 of 1", {Search: "soren weiss"}: "6 of 1",
		{Search: "barn"}: "7 of 1", {Search: "02:00:5e:ab:cd:ef"}: "7 of 1", {Search: "5eab.cdef"}: "7 of 1", {Search: "ABCDEF"}: "7 of 1",
		{Search: "198.18.13"}: "13 130 of 2", {Search: "198.18.13.1"}: "13 of 1", {Search: "2001:DB8:7"}: "8 of 1", {Search: "2001:db8:77::9"}: "8 of 1",
		{Search: "12", Order: status.ByTraffic, Limit: 3}:            "12 129 128 of 50",
		{Search: "12", Order: status.ByTraffic, Limit: 2, Offset: 2}: "128 127 of 50",
		{Node: "AP 1", Limit: 3}:                                     "1 4 7 of 44",
		{Node: "Tower", Limit: 3}:                                    "1 2 4 of 87",
		{Node: "Tower", Search: "ap 12"}:                             "of 0",
		{Node: "gone"}:                                               "of 0",
		{Offset: 129}:                                                "130 of 130",
		{Offset: 1 << 62, Limit: 1 << 62}:                            "of 130",
	} {
		s, err := OfCircuits(q, town())
		got := ""
		for _, c := range s.Circuits {
			got += c.ID + " "
		}
		if got += fmt.Sprint("of ", s.Matches); err != nil || got != want {
			t.Errorf("%+v: got %s, want %s (%v)", q, got, want, err)
		}
	}
}

func TestOneCircuitComesWithItsDetailsAndOnlyItsNodes(t *testing.T) {
	r := town()
	r.Nodes[1].BitsPerSecond = 9.9e6
	s, err := OfCircuits(status.CircuitQuery{ID: "7", Short: true}, r)
	if err != nil || len(s.Nodes) != 2 || s.Nodes[0].Circuits != 87 || s.Nodes[0].Down.Min != 53*aqm.Mbit || s.Nodes[1].Name != "AP 1" {
		t.Fatalf("%+v, %v", s, err)
	}
	if d := s.Circuits[0].Details; d.Devices[0].Name != "Barn dish" || d.Diagnosis.Text != "The node AP 1 is full: its download is at 9.9 of 10 Mbit/s." {
		t.Errorf("%+v", d)
	}
}

func TestDiagnosis(t *testing.T) {
	at := func(percent float64) status.Share {
		return status.Share{Max: 100 * aqm.Mbit, BitsPerSecond: percent * 1e6, RTTSeconds: 0.01}
	}
	slow, lossy, bursty, browsing := at(10), at(10), at(70), at(10)
	slow.RTTSeconds, lossy.SubscriberLoss, bursty.DelaySeconds, browsing.DelaySeconds = 0.12, 0.05, 0.02, 0.02
	for _, c := range []struct {
		own             status.Class
		ap, tower, port float64
		cause           status.Cause
		says            string
	}{
		{status.Class{Down: at(96)}, 100, 100, 100, status.PlanFull, "The plan is full: its download is at 96 of 100 Mbit/s."},
		{status.Class{Down: at(5), Up: at(88)}, 50, 50, 50, status.PlanFull, "its upload is at 88"},
		{status.Class{Down: bursty}, 60, 60, 60, status.PlanFull, "full in bursts: on average its download is at 70 of 100"},
		{status.Class{Down: browsing}, 60, 60, 60, status.NoCause, "Nothing is wrong here"}, // its own bursts do not make a node full
		{status.Class{Down: at(88)}, 99, 50, 50, status.NodeFull, "The node AP is full"},
		{status.Class{Down: at(20)}, 86, 99, 50, status.NodeFull, "The node Tower is full"},
		{status.Class{Down: at(20)}, 50, 50, 99, status.PortFull, "own port is full"},
		{status.Class{Down: slow}, 50, 50, 50, status.SubscriberSide, "There is delay beyond the shaper, on the subscriber's side, where a round trip takes 120 ms."},
		{status.Class{Down: at(1), Up: lossy}, 50, 50, 50, status.SubscriberSide, "5.0% of TCP's packets are lost"},
		{status.Class{Down: slow}, 99, 50, 50, status.NodeFull, ", and there is delay beyond"},
		{status.Class{Down: at(20), Up: slow}, 80, 80, 80, status.NoCause, "Nothing is wrong here"}, // a far server is no fault of the line
		{status.Class{}, 50, 50, 50, status.NoCause, "no traffic"},
	} {
		above := []status.Node{{Name: "AP", Class: status.Class{Down: at(c.ap)}}, {Name: "Tower", Class: status.Class{Down: at(c.tower)}}}
		if d := diagnose(c.own, above, status.Class{Down: at(c.port)}, true); d.Cause != c.cause || !strings.Contains(d.Text, c.says) {
			t.Errorf("got %+v, want %s: %s", d, c.cause, c.says)
		}
	}
}
