package routesync

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/linux/rtnl"
)

// routes is one generation of the forwarding tables. Events change it in
// place; a resync builds the next while workers go on reading this one.
type routes struct {
	v4, v6  *fib.Table
	targets *forward.Groups
	ways    []way // by value; entry 0 stands for no route
	values  map[string]fib.Value
	resolve func(*way) *forward.NextHopGroup

	parsed route
	key    []byte
	twins  []fib.Route
}

// errAmbiguous means that an event does not say enough, and the tables must be
// read again.
var errAmbiguous = errors.New("a route event is ambiguous")

var errTooManyWays = fmt.Errorf("the routes have more than %d distinct next hops", forward.MaxGroups)

func loadRoutes(resolve func(*way) *forward.NextHopGroup) (_ *routes, err error) {
	r := &routes{targets: new(forward.Groups), ways: []way{{kind: unix.RTN_UNREACHABLE}}, values: map[string]fib.Value{}, resolve: resolve}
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
			failed = r.table().Add(r.parsed.prefix, entry)
		}
	})
	if err = errors.Join(err, failed); err != nil {
		return nil, errors.Join(fmt.Errorf("loading routes: %w", err), r.close())
	}
	return r, nil
}

func (r *routes) close() error { return errors.Join(r.v4.Close(), r.v6.Close()) }

// refresh makes every target again, after a change to what they are made from.
func (r *routes) refresh() {
	for value := range r.ways {
		r.targets[value].Store(r.resolve(&r.ways[value]))
	}
}

func (r *routes) table() *fib.Table {
	if r.parsed.v6 {
		return r.v6
	}
	return r.v4
}

// intern returns the table entry for the route just parsed, whose target is in
// place by then.
func (r *routes) intern() (fib.Route, error) {
	r.key = r.parsed.key(r.key[:0])
	value, ok := r.values[string(r.key)]
	if !ok {
		if len(r.ways) == forward.MaxGroups {
			return fib.Route{}, errTooManyWays
		}
		w := r.parsed.way
		w.hops = slices.Clone(w.hops)
		value, r.ways = fib.Value(len(r.ways)), append(r.ways, w)
		r.values[string(r.key)] = value
		r.targets[value].Store(r.resolve(&w))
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
	table, prefix := r.table(), r.parsed.prefix
	r.twins = slices.DeleteFunc(table.Routes(r.twins[:0], prefix), func(other fib.Route) bool { return other.Rank != entry.Rank })
	known := slices.Contains(r.twins, entry)
	switch deleted := m.Type == unix.RTM_DELROUTE; {
	case deleted && (known || len(r.twins) == 0):
		return table.Remove(prefix, entry)
	case deleted:
		return errAmbiguous
	case len(r.twins) == 0:
		return table.Add(prefix, entry)
	case known && len(r.twins) == 1 && entry.Rank > 1:
		return nil
	case m.Flags&unix.NLM_F_REPLACE != 0 && len(r.twins) == 1:
		return table.Replace(prefix, r.twins[0], entry)
	}
	return errAmbiguous
}
