package dataplane

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// returns fails the test if f hangs.
func returns(t *testing.T, what string, f func()) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	select {
	case <-done:
	case <-time.After(30 * time.Second):
		t.Fatal(what, "hangs")
	}
}

// collectAll waits until every frame that was sent has come out.
func (b *bench) collectAll() {
	b.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); b.collected != [2]uint64{b.sent[1], b.sent[0]}; time.Sleep(time.Millisecond) {
		if b.exchange(0, 60); time.Now().After(deadline) {
			s := b.Status()
			b.t.Fatalf("sent %v and collected %v:\n%s", b.sent, b.collected, s.Table())
		}
	}
}

func TestAChangeBeyondTheSpareFramesGrowsThePool(t *testing.T) {
	s := describe(spec.Bottleneck{Params: aqm.Params{Rate: 100 * aqm.Mbit, Algorithm: aqm.DropTail, Limit: 1000}, Delay: 20 * time.Millisecond})
	s.SpareFrames = 1
	b := startBench(t, s, zerolog.Nop())
	before := b.Status().PoolBytes
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	watching.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
			if s := b.Status(); s.Unaccounted() != 0 {
				t.Errorf("off by %d:\n%s", s.Unaccounted(), s.Table())
			}
		}
	})
	b.exchange(200, 60) // which are in the delay line meanwhile
	for i := range s.Ports {
		s.Ports[i].Delay = 100 * time.Millisecond
		must(t, b.Change(s))
		b.exchange(200, 60)
	}
	b.collectAll()
	if after := b.Status(); after.PoolBytes <= before || after.Unaccounted() != 0 || b.Spec().Ports[1].Delay != 100*time.Millisecond {
		t.Errorf("the pool went from %d to %d bytes:\n%s", before, after.PoolBytes, after.Table())
	}
}

func TestAPoolThatCannotBeLockedIsRefused(t *testing.T) {
	on := func(driver string) *attachment {
		return &attachment{device: netdev.Device{Driver: driver}, attached: attached{xdp: new(afxdp.Port)}}
	}
	size, r := poolSize{frames: 1000, slotSize: 2048}, Router{ports: []*attachment{on("igb"), on("igb"), {}}}
	must(t, r.checkLockable(size, 3<<20))
	r.ports[1] = on("ice")
	if err := r.checkLockable(size, 3<<20); !errors.As(err, new(*spec.Error)) {
		t.Errorf("two drivers lock 2 MB each under a limit of 3: %v", err)
	}
}

func TestStatusWaitsForNoChangeAndNoPort(t *testing.T) {
	b := newBench(t, spec.Bottleneck{Params: aqm.Params{Rate: aqm.Gbit}})
	b.changing.Lock()
	defer b.changing.Unlock()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.exchange(5, 60)
	returns(t, "Status", func() {
		for b.Status().Ports[0].RxPackets != 5 {
			time.Sleep(time.Millisecond)
		}
		if b.Spec().Ports[0].Rate != aqm.Gbit || b.Curve(0) == nil {
			t.Error("the settings or the curve are missing")
		}
	})
}

func TestABlockedLogDelaysNothing(t *testing.T) {
	t.Parallel()
	unread, out := io.Pipe()
	defer unread.Close()
	s := describe(spec.Bottleneck{})
	s.SpareFrames = 1
	b := startBench(t, s, zerolog.New(out))
	s.Ports[0].Delay = time.Millisecond
	returns(t, "a change that logs", func() {
		if err := b.Change(s); err != nil {
			t.Error(err)
		}
		for range 1000 {
			b.log.Info().Msg(strings.Repeat("x", 1000))
		}
	})
	b.exchange(10, 60)
	if b.collectAll(); b.Status().LogDropped < 500 {
		t.Errorf("%d dropped lines were counted", b.Status().LogDropped)
	}
}

func TestSetKeepsTheSubscribersAndChangeReadsThem(t *testing.T) {
	s := describe(spec.Bottleneck{Params: aqm.Params{Rate: aqm.Gbit}})
	s.Subscribers, s.SubscriberPort = filepath.Join(t.TempDir(), "ShapedDevices.csv"), "b"
	write := func(rows string) {
		must(t, os.WriteFile(s.Subscribers, []byte("Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n"+rows), 0o600))
	}
	write("1,198.18.0.1,10,10\n")
	b := startBench(t, s, zerolog.Nop())
	expect := func(circuits int) {
		t.Helper()
		got, err := b.Circuits(status.CircuitQuery{})
		if must(t, err); got.Total != circuits || b.Status().Ports[0].Rate != s.Ports[0].Rate {
			t.Fatalf("%d circuits at %v, want %d at %v", got.Total, b.Status().Ports[0].Rate, circuits, s.Ports[0].Rate)
		}
	}
	for _, rows := range []string{"1,not an address,10,10\n", "1,198.18.0.1,10,10\n2,198.18.0.2,10,10\n"} {
		write(rows)
		s.Ports[0].Rate /= 2
		must(t, b.Set(s))
		expect(1)
		b.exchange(10, 60) // through the address tables, which must still be there
		b.collectAll()
	}
	must(t, b.Change(s))
	expect(2)
	s.Subscribers += ".new"
	write("3,198.18.0.3,10,10\n")
	must(t, b.Set(s))
	expect(1)
}

func TestCurveOfNoPort(t *testing.T) {
	b := newBench(t, spec.Bottleneck{Params: aqm.Params{Rate: aqm.Mbit}})
	if b.Curve(-1) != nil || b.Curve(2) != nil || b.Curve(1) == nil {
		t.Error("only the ports have curves")
	}
}
