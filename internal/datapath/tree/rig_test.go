package tree

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

const ms = time.Millisecond

// rig is a tree and its link in virtual time.
type rig struct {
	*Tree
	t      *testing.T
	env    qdisc.Env
	frames frame.Memory
	link   shaper.Bucket
	layout *Layout
	now    time.Duration

	spare []frame.Frame
	inUse []bool // by slot of the pool

	offered, sent int
	bytesTo       map[int]int // by the circuit's number
}

func newRig(t *testing.T, port aqm.Params, files *subscriber.Tree) *rig {
	const slots, size = 1 << 15, 128
	r := &rig{t: t, inUse: make([]bool, slots), bytesTo: map[int]int{}}
	var err error
	if r.frames, err = frame.Map(slots, size); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.frames.Close() })
	for i := range uint64(slots) {
		r.spare = append(r.spare, frame.At(i*size, 0))
	}
	r.env = qdisc.Env{Memory: &r.frames, Recycler: r}
	if r.Tree, err = New(&r.env, r.describe(port, files), 1); err != nil {
		t.Fatal(err)
	}
	return r
}

// describe also gives the link the port's rate. With nil files the layout stays.
func (r *rig) describe(port aqm.Params, files *subscriber.Tree) Description {
	s, err := spec.Bottleneck{Params: port}.Resolve()
	if err == nil && files != nil {
		r.layout, err = NewLayout(files, r.layout)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	r.link = shaper.New(shaper.Settings{Rate: int64(s.Rate), Burst: s.Burst}, &r.frames)
	return Description{Port: s, Subscribers: Subscribers{Layout: r.layout, Direction: subscriber.Down, Given: port}}
}

// reload checks the tree after each step, and then calls between.
func (r *rig) reload(port aqm.Params, files *subscriber.Tree, between func()) {
	old := r.layout
	c, err := r.Prepare(r.describe(port, files))
	if err != nil {
		r.t.Fatal(err)
	}
	r.Reload(c, func(step func(time.Duration)) {
		drops := r.env.Drops
		if step(r.now); r.env.Drops != drops {
			r.t.Fatal("a step of a reload dropped packets")
		}
		r.check()
		between()
	})
	if old != r.layout {
		old.Free()
	}
}

func (r *rig) Free(frames []frame.Frame) {
	for _, f := range frames {
		if !r.inUse[r.frames.Slot(f)] {
			r.t.Fatalf("frame %d was freed twice", r.frames.Slot(f))
		}
		r.inUse[r.frames.Slot(f)], r.spare = false, append(r.spare, f)
	}
}

// packet returns a UDP packet to a circuit.
func (r *rig) packet(to, flow, length int) frame.Frame {
	f := r.spare[len(r.spare)-1].WithLen(length)
	r.spare, r.inUse[r.frames.Slot(f)] = r.spare[:len(r.spare)-1], true
	copy(r.frames.Head(f)[:], []byte{12: 0x08, 14: 0x45, 23: 17, 26: 198, 18, 0, byte(flow % 3), 198, 19, byte(to >> 8), byte(to), byte(flow >> 8), byte(flow)})
	return f
}

func (r *rig) offer(frames ...frame.Frame) {
	r.offered += len(frames)
	r.link.Fill(r.now, false)
	passed, _ := r.Admit(r.now, frames, &r.link, len(frames))
	r.transmit(passed)
}

func (r *rig) transmit(frames []frame.Frame) {
	for _, f := range frames {
		r.bytesTo[int(binary.BigEndian.Uint16(r.frames.Head(f)[32:]))] += f.Len()
	}
	r.sent += len(frames)
	r.Free(frames)
}

// run transmits what falls due in some time. It fails where a worker would spin.
func (r *rig) run(over time.Duration) {
	var out [64]frame.Frame
	end, idle := r.now+over, 0
	for r.Len() > 0 {
		next := max(r.now, r.Next(), r.link.OpensAt())
		if next > end {
			break
		}
		waiting := r.Len()
		r.link.Fill(next, false)
		n, _, _ := r.Serve(next, out[:], &r.link)
		r.transmit(out[:n])
		if idle++; next > r.now || r.Len() < waiting {
			idle = 0
		} else if idle > 100 {
			r.t.Fatalf("at %v the tree is always due, and sends none of its %d packets", next, waiting)
		}
		r.now = next
	}
	r.now = end
}

// flap drops all that waits, as a link that goes down does.
func (r *rig) flap() {
	var out [64]frame.Frame
	for r.Len() > 0 {
		n, _ := r.Remove(out[:])
		r.env.Drop(out[:n], drop.For.LinkDown)
	}
	r.check()
}

// rates floods some circuits, and returns the Mbit/s that each gets.
func (r *rig) rates(circuits ...int) (got []float64) {
	for range 2 { // the first time is to settle
		clear(r.bytesTo)
		for range 1000 {
			for _, to := range circuits {
				r.offer(r.packet(to, 0, 1500), r.packet(to, 0, 1500), r.packet(to, 0, 1500))
			}
			r.run(ms)
		}
	}
	r.check()
	for _, to := range circuits {
		got = append(got, 8*float64(r.bytesTo[to])/1e6)
	}
	return got
}

func (r *rig) drain() {
	r.t.Helper()
	r.run(1000 * time.Hour)
	if r.check(); r.Len() > 0 {
		r.t.Fatalf("%d packets never leave", r.Len())
	}
}

func planned(n int, parent int32, least, most aqm.Rate) subscriber.Circuit {
	address := netip.AddrFrom4([4]byte{198, 19, byte(n >> 8), byte(n)})
	return subscriber.Circuit{
		ID: strconv.Itoa(n), Parent: parent, Addresses: []netip.Prefix{netip.PrefixFrom(address, 32)},
		Plan: [2]subscriber.Plan{{Min: least, Max: most}, {Min: least, Max: most}},
	}
}

func site(name string, parent int32, most aqm.Rate) subscriber.Node {
	return subscriber.Node{Name: name, Parent: parent, Max: [2]aqm.Rate{most, most}}
}
