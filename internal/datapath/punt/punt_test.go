package punt

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/packet/frame"
)

func to(host byte) []byte {
	return craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: netip.AddrFrom4([4]byte{198, 18, 2, host})}.Bytes()
}

// flood offers 100,000 packets a second for a second, and counts those allowed.
func flood(p *policers, from time.Duration, action forward.Action) (allowed int) {
	absent := to(99)
	for i := range 100_000 {
		if p.allow(from+time.Duration(i)*10*time.Microsecond, action.To(0), absent) {
			allowed++
		}
	}
	return allowed
}

func TestAFloodIsHeldToItsLimitAndStarvesNothingElse(t *testing.T) {
	p := newPolicers(2)
	p.set(0, 2000)
	if got := flood(p, 0, forward.PuntUnreachable); got < 2200 || got > 2220 {
		t.Errorf("%d were allowed, want 2000 and a burst of 216", got)
	}
	if !p.allow(time.Second, forward.PuntTooBig.To(0), nil) || !p.allow(time.Second, forward.PuntUnreachable.To(1), nil) {
		t.Error("another kind, or another port, was starved")
	}
	flood(p, time.Second, forward.PuntUnresolved)
	for host := range byte(50) {
		if !p.allow(2*time.Second, forward.PuntUnresolved.To(0), to(100+host)) {
			t.Fatalf("an absent host starved the neighbour %d", host)
		}
	}
}

func TestARaisedLimitHoldsAtOnce(t *testing.T) {
	p := newPolicers(1)
	p.set(0, 1)
	flood(p, 0, forward.PuntUnresolved)
	p.set(time.Second, 2000)
	if !p.allow(time.Second+60*time.Millisecond, forward.PuntUnresolved.To(0), to(99)) {
		t.Error("a debt from the old limit still blocks")
	}
}

// kernel refuses the packets of one byte, and keeps the first byte of the others.
type kernel struct{ got []byte }

func (k *kernel) Inject(p []byte) error {
	if len(p) == 1 {
		return errors.New("refused")
	}
	k.got = append(k.got, p[0])
	return nil
}

func TestAFullRingOfOneKindDelaysAnotherByOneTurn(t *testing.T) {
	pool, err := frame.NewPool(Frames, 2048)
	if err != nil {
		t.Fatal(err)
	}
	defer pool.Close()
	in, err := NewInjector(pool, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer in.Close()
	q, cache, linux := in.NewQueue(), pool.NewCache(), new(kernel)
	q.SetLimit(0, 2000)
	offer := func(action forward.Action, length int) bool {
		var f [1]frame.Frame
		cache.Take(f[:])
		f[0] = pool.Start(f[0]).WithLen(length)
		pool.Bytes(f[0])[0] = byte(action)
		taken := q.Offer(0, action.To(0), Packet{Frame: f[0], To: linux})
		if !taken {
			cache.Free(f[:])
		}
		return taken
	}
	for offer(forward.PuntLocal, 60) {
		continue
	}
	if !offer(forward.PuntSlow, 60) || !offer(forward.PuntSlow, 1) {
		t.Fatal("a full ring of one kind shut out another")
	}
	in.Stop()
	in.Run()
	injected, refused := in.Outcome(0)
	if free, _ := pool.Audit(); injected != unpolicedRing+1 || refused != 1 || linux.got[quantum] != byte(forward.PuntSlow) || free != pool.Slots() {
		t.Errorf("%d injected, %d refused, %d of %d frames free", injected, refused, free, pool.Slots())
	}
}

func TestEveryLimitAllowsItsBurst(t *testing.T) {
	for _, pps := range []float64{1.0 / 1024, 1, 2000, 1e6} {
		p := newPolicers(1)
		p.set(0, pps)
		allowed := 0
		for allowed < 1e6 && p.allow(time.Hour, forward.PuntExpired.To(0), nil) {
			allowed++
		}
		if want := int(pps/10) + 16; allowed < want || allowed > want+2 {
			t.Fatalf("at %g a second the burst is %d, want %d", pps, allowed, want)
		}
	}
}
