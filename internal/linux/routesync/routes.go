package routesync

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/linux/rtnl"
)

// routes is one generation of the forwarding tables. Events change it in
// place; a resync builds the next while workers go on reading this one.
type routes struct {
	v4, v6   *fib.Table
	groups   *forward.Groups
	nextHops []nextHops // by value; entry 0 stands for no route
	values   map[string]fib.Value
	users    []users // by value
	resolve  func(*nextHops) *forward.NextHopGroup

	parsed route
	key    []byte
	twins  []fib.Route
}

// errAmbiguous means that an event does not say enough, and the tables must be
// read again.
var errAmbiguous = errors.New("a route event is ambiguous")

var errTooManyNextHops = fmt.Errorf("the routes have more than %d distinct next hops", forward.MaxGroups)

func loadRoutes(resolve func(*nextHops) *forward.NextHopGroup) (_ *routes, err error) {
	r := &routes{groups: new(forward.Groups), nextHops: []nextHops{{kind: unix.RTN_UNREACHABLE}}, values: map[string]fib.Value{}, users: make([]users, 1), resolve: resolve}
	if r.v4, err = fib.New4(); err != nil {
		return nil, err
	}
	if r.v6, err = fib.New6(); err != nil {
		return nil, errors.Join(err, r.v4.Close())
	}
	r.refresh()
	var failed error
	err = rtnl.Dump(unix.RTM_GETROUTE, make([]byte, unix.SizeofRtMsg), func(m rtnl.Message) {
		if failed != nil || !r.parsed.parse(m.Body) {
			return
		}
		var entry fib.Route
		if entry, failed = r.intern(); failed == nil {
			failed = r.add(r.parsed.prefix, entry)
			r.table(r.parsed.prefix).Reclaim() // no worker reads the tables yet
		}
	})
	if err = errors.Join(err, failed); err != nil {
		return nil, errors.Join(fmt.Errorf("loading routes: %w", err), r.close())
	}
	return r, nil
}

func (r *routes) close() error { return errors.Join(r.v4.Close(), r.v6.Close()) }

// refresh makes every group again, after a change to what they are made from.
func (r *routes) refresh() {
	for value := range r.nextHops {
		r.groups[value].Store(r.resolve(&r.nextHops[value]))
	}
}

func (r *routes) table(prefix netip.Prefix) *fib.Table {
	if prefix.Addr().Is4() {
		return r.v4
	}
	return r.v6
}

func (r *routes) add(prefix netip.Prefix, entry fib.Route) error {
	r.users[entry.Value].note(prefix, entry.Rank)
	return r.table(prefix).Add(prefix, entry)
}

// intern returns the table entry for the route just parsed, whose group is in
// place by then.
func (r *routes) intern() (fib.Route, error) {
	r.key = r.parsed.key(r.key[:0])
	value, ok := r.values[string(r.key)]
	if !ok {
		if len(r.nextHops) == forward.MaxGroups {
			return fib.Route{}, errTooManyNextHops
		}
		w := r.parsed.nextHops
		w.hops = slices.Clone(w.hops)
		value, r.nextHops = fib.Value(len(r.nextHops)), append(r.nextHops, w)
		r.values[string(r.key)], r.users = value, append(r.users, users{})
		r.groups[value].Store(r.resolve(&w))
	}
	return fib.Route{Rank: r.parsed.rank, Value: value}, nil
}

// apply follows a route event. One that a dump has already shown changes
// nothing. Where another route has the same prefix and metric, an event does not
// say which comes first, or in IPv6 whether they merged.
func (r *routes) apply(m rtnl.Message) error {
	if !r.parsed.parse(m.Body) {
		return nil
	}
	entry, err := r.intern()
	if err != nil {
		return err
	}
	table, prefix := r.table(r.parsed.prefix), r.parsed.prefix
	r.twins = slices.DeleteFunc(table.Routes(r.twins[:0], prefix), func(other fib.Route) bool { return other.Rank != entry.Rank })
	known := slices.Contains(r.twins, entry)
	switch deleted := m.Type == unix.RTM_DELROUTE; {
	case deleted && (known || len(r.twins) == 0):
		r.users[entry.Value].forget(prefix, entry.Rank)
		return table.Remove(prefix, entry)
	case deleted && entry.Rank == localRank: // its interface went first
		return nil
	case deleted:
		return errAmbiguous
	case len(r.twins) == 0, entry.Rank == localRank && !known: // all local routes do the same, in any order
		return r.add(prefix, entry)
	case known && len(r.twins) == 1 && entry.Rank > sourceOrTOSRank:
		return nil
	case m.Flags&unix.NLM_F_REPLACE != 0 && len(r.twins) == 1:
		r.users[r.twins[0].Value].forget(prefix, entry.Rank)
		r.users[entry.Value].note(prefix, entry.Rank)
		return table.Replace(prefix, r.twins[0], entry)
	}
	return errAmbiguous
}
