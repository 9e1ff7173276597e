package control

import (
	"context"
	"path/filepath"
	"reflect"
	"strconv"
	"sync"
	"testing"

	"github.com/weir-router/weir/status"
)

func TestLongListsOfCircuitsArriveWhole(t *testing.T) {
	listOf := func(n int) *status.Subscribers {
		s := &status.Subscribers{Total: n, Circuits: []status.Circuit{}, Nodes: []status.Node{{Name: "tower"}}}
		for i := range n {
			s.Circuits = append(s.Circuits, status.Circuit{ID: strconv.Itoa(i)})
		}
		return s
	}
	s, err := Listen(filepath.Join(isolate(t), "s"))
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	defer serving.Wait()
	defer cancel()
	serving.Go(func() { s.Serve(ctx, func(r Request) Reply { return Reply{Subscribers: listOf(r.Query.Limit)} }) })
	for _, n := range []int{0, circuitsAtOnce, circuitsAtOnce + 1, 5 * circuitsAtOnce} {
		got, err := AskCircuits(s.Path, status.CircuitQuery{Limit: n})
		if err != nil || !reflect.DeepEqual(&got, listOf(n)) {
			t.Errorf("%d of %d circuits, %d nodes: %v", len(got.Circuits), n, len(got.Nodes), err)
		}
	}
}
