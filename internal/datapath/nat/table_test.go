package nat

import (
	"sync"
	"testing"

	"github.com/weir-router/weir/internal/packet"
)

func flow(i int) packet.Tuple {
	return packet.NewTuple([]byte{198, 18, 0, 1}, []byte{198, 19, 0, byte(i >> 16)}, packet.TCP, uint16(i), 443)
}

func TestReadersSeeEachFlowsOwnHostWhileOthersComeAndGo(t *testing.T) {
	const flows = 20_000
	table := NewTable()
	for i := range flows {
		table.Add(flow(i), uint32(i))
	}
	var writer sync.WaitGroup
	writer.Go(func() {
		for i := flows; i < 5*flows; i++ {
			table.Add(flow(i), uint32(i))
			table.Remove(flow(i))
		}
	})
	missed := 0
	for i := range flows {
		if host, ok := table.Host(flow(i)); !ok {
			missed++
		} else if host != uint32(i) {
			t.Fatalf("flow %d has host %d", i, host)
		}
	}
	writer.Wait()
	if _, ok := table.Host(flow(flows)); ok || missed > 2 || table.Len() != flows-missed {
		t.Errorf("%d flows were missed, %d are held, and a removed one is found: %v", missed, table.Len(), ok)
	}
}

func TestAFullTableSaysSoAndReloadEmptiesIt(t *testing.T) {
	table, added := NewTable(), 0
	for i := range 2 * sets * ways {
		if table.Add(flow(i), 1) {
			added++
		}
	}
	if added > sets*ways+2 || added < sets*ways*9/10 {
		t.Errorf("%d flows were added to a table of %d", added, sets*ways)
	}
	err := table.Reload(func(next *Table) error {
		next.Add(flow(1), 2)
		return nil
	})
	host, _ := table.Host(flow(1))
	if _, stale := table.Host(flow(0)); err != nil || host != 2 || stale || table.Len() != 1 {
		t.Errorf("after a reload: %v, host %d, stale %v, %d flows", err, host, stale, table.Len())
	}
}
