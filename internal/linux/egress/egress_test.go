package egress

import (
	"errors"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/tc"
	"github.com/weir-router/weir/internal/nettest/nstest"
)

func TestTheRedirectStaysBehindTheOperatorsPrograms(t *testing.T) {
	nstest.Enter(t, nstest.Veth)
	a, err1 := netdev.Probe("a")
	b, err2 := netdev.Probe("b")
	r, err3 := New(Options{Device: a, TAP: b.Index, Notes: new(Notes), Line: true})
	nstest.Must(t, errors.Join(err1, err2, err3))
	for _, step := range []struct {
		commands string
		want     Hook
	}{
		{"", TCX},
		{"tc qdisc add dev a clsact\ntc filter add dev a egress u32 match u32 0 0 flowid 1:1", Root},
		{"tc qdisc del dev a root", Root},
		{"tc qdisc replace dev a root handle 1: pfifo", Clsact},
		{"tc qdisc del dev a root", Root},
		{"tc qdisc del dev a clsact", TCX},
	} {
		nstest.Run(t, step.commands)
		state, err := tc.Inspect(a.Index)
		nstest.Must(t, errors.Join(err, r.Place(a, state)))
		state, err = tc.Inspect(a.Index)
		if nstest.Must(t, err); r.hook != step.want || state.OurRoot != (step.want == Root) || state.OurFilter[tc.Egress] != (step.want == Clsact) {
			t.Errorf("after %q: at %q, with %+v", step.commands, r.hook, state)
		}
	}
	// As on a kernel without tcx, and then kill -9.
	_, err1 = tc.AttachClsact(a.Index, tc.Egress, r.program.redirecting)
	_, err2 = tc.AttachClsact(a.Index, tc.Ingress, r.program.entry)
	if state, _ := tc.Inspect(a.Index); state.IngressPrograms || state.EgressPrograms {
		t.Errorf("our filters are taken for the operator's: %+v", state)
	}
	nstest.Must(t, errors.Join(err1, err2, r.Close(), r.Notes.Close(), tc.RemoveOurs(a.Index)))
	if qdiscs := nstest.Run(t, "tc qdisc show dev a"); strings.Count(qdiscs, "qdisc") != 1 {
		t.Errorf("left behind:\n%s", qdiscs)
	}
}
