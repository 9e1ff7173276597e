package routesync

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/nettest/nstest"
)

// describe lists what a mirror does with each of some destinations.
func describe(m *Mirror) (all []string) {
	for _, text := range []string{"198.19.0.1", "198.19.1.1", "198.19.2.1", "198.19.3.1", "198.18.1.9", "198.18.3.1", "198.18.3.9", "198.18.3.255", "198.18.4.1"} {
		group := m.routes.groups[m.routes.v4.Lookup4(binary.BigEndian.Uint32(netip.MustParseAddr(text).AsSlice()))].Load()
		line := fmt.Sprint(text, " ", group.Action)
		for _, a := range group.Adjacencies {
			line += fmt.Sprintf(" %x", a.Decision)
		}
		all = append(all, line)
	}
	return all
}

// After each change, a mirror that followed the events is the one that a fresh dump gives.
func TestEventsLeadWhereADumpDoes(t *testing.T) {
	nstest.Enter(t, nstest.Veth+"ip address add 198.18.1.1/24 dev a\nip address add 198.18.2.1/24 dev b\nip route add 198.19.0.0/16 via 198.18.1.9")
	open := func() *Mirror {
		m, err := Open([]string{"a", "b"}, new(atomic.Pointer[forward.View]), func() {})
		nstest.Must(t, err)
		t.Cleanup(func() { nstest.Must(t, errors.Join(m.Stop(), m.Close())) })
		return m
	}
	m := open()
	for _, step := range []struct {
		commands string
		reloads  bool
	}{
		{"ip link add name c up type veth peer name d\nip link set dev d up", false},
		{"ip address add 198.18.3.1/24 dev c\nip route add 198.19.1.0/24 via 198.18.3.9", false},
		{"ip address add 198.18.4.1/32 dev c\nip address add 198.18.4.1/32 dev d", false},
		{"ip link set dev c down", false},
		{"ip link set dev c up", false},
		{"ip route add 198.19.1.0/24 via 198.18.3.9\nip link set dev c down\nip link set dev c up", false},
		{"ip route add 198.19.2.0/24 nexthop via 198.18.3.9 nexthop via 198.18.2.9", false},
		{"ip link set dev c down", true},
		{"ip link set dev c up", true},
		{"ip nexthop add id 1 via 198.18.3.9 dev c\nip route add 198.19.3.0/24 nhid 1", false},
		{"ip link del c", true},
		{"ip link set dev a down", false},
	} {
		nstest.Run(t, step.commands)
		before := m.Resyncs.Load()
		_, err := m.events.Events(0, m.handle)
		m.nextResync = time.Time{}
		nstest.Must(t, errors.Join(err, m.catchUp()))
		if got, want := describe(m), describe(open()); !slices.Equal(got, want) || m.Resyncs.Load() > before != step.reloads {
			t.Errorf("after %q, with %d reloads:\n%q, want\n%q", step.commands, m.Resyncs.Load()-before, got, want)
		}
	}
}
