package afxdp

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/nstest"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

// pair is ports on both ends of a veth, on one pool.
type pair struct {
	t     *testing.T
	pool  *frame.Pool
	cache *frame.Cache
	a, b  *Port
}

func newPair(t *testing.T, b Options) *pair {
	nstest.Enter(t, nstest.Veth+fmt.Sprintf("ip link set dev a mtu %d\nip link set dev b mtu %[1]d", b.MTU))
	p := &pair{t: t}
	var err error
	p.pool, err = frame.NewPool(8192, b.SlotSize())
	nstest.Must(t, err)
	p.cache = p.pool.NewCache()
	umem := NewUMEM(p.pool, p.cache)
	open := func(name string, o Options) *Port {
		link, err := net.InterfaceByName(name)
		nstest.Must(t, err)
		o.Ifindex, o.Queues = link.Index, 1
		opened, err := umem.Open(o)
		nstest.Must(t, err)
		nstest.Must(t, errors.Join(opened.SetLocal(port.Local{MTU: o.MTU}), opened.Divert()))
		return opened
	}
	p.a, p.b = open("a", Options{MTU: b.MTU, Mode: Copy, Steering: port.Everything}), open("b", b)
	t.Cleanup(func() {
		nstest.Must(t, errors.Join(p.a.Close(), p.b.Close()))
		if free, repeated := p.pool.Audit(); free != p.pool.Slots() || repeated > 0 {
			t.Errorf("%d of %d frames are free, and %d twice", free, p.pool.Slots(), repeated)
		}
		nstest.Must(t, p.pool.Close())
	})
	return p
}

func (p *pair) send(data []byte) {
	batch := make([]frame.Frame, 1)
	p.cache.Take(batch)
	batch[0] = p.pool.Start(batch[0]).WithLen(len(data))
	copy(p.pool.Bytes(batch[0]), data)
	p.a.transmitters[0].Transmit(batch, p.cache)
}

// receives sends a packet and then one that every steering takes, and reports
// whether the first reached b's socket whole.
func (p *pair) receives(data []byte) (received bool) {
	last := craft.Packet{ToMAC: net.HardwareAddr{2, 9, 9, 9, 9, 9}, From: netip.MustParseAddr("198.18.9.1"), To: netip.MustParseAddr("198.18.9.9")}.Bytes()
	p.send(data)
	p.send(last)
	batch := make([]frame.Frame, 4)
	for deadline := time.Now().Add(5 * time.Second); time.Now().Before(deadline); {
		for _, f := range batch[:p.b.receivers[0].Receive(batch, p.cache)] {
			got := slices.Clone(p.pool.Bytes(f))
			p.cache.FreeOne(f)
			if slices.Equal(got, last) {
				return received
			}
			received = slices.Equal(got, data)
		}
	}
	p.t.Fatal("an ordinary packet did not arrive")
	return false
}

func TestSteering(t *testing.T) {
	ownMAC, otherMAC := net.HardwareAddr{2, 0, 0, 0, 0, 1}, net.HardwareAddr{2, 0, 0, 0, 0, 2}
	own4, own6 := netip.MustParseAddr("198.18.1.1"), netip.MustParseAddr("2001:db8::1")
	packet := func(mac net.HardwareAddr, to netip.Addr, tags, payload int) []byte {
		return craft.Packet{ToMAC: mac, From: to.Next().Next(), To: to, Tags: tags, Payload: make([]byte, payload)}.Bytes()
	}
	arp := func(target netip.Addr) []byte {
		return slices.Concat([]byte{255, 255, 255, 255, 255, 255, 12: 8, 6, 37: 0}, target.AsSlice(), make([]byte, 18))
	}
	// Whether the socket gets it when Routed, Bridged and BridgeMember.
	cases := map[string]struct {
		frame []byte
		taken [3]bool
	}{
		"other IPv4":      {packet(otherMAC, own4.Next(), 0, 0), [3]bool{true, true, true}},
		"other IPv6":      {packet(otherMAC, own6.Next(), 0, 0), [3]bool{true, true, true}},
		"same hash":       {packet(otherMAC, netip.MustParseAddr("198.19.1.1"), 0, 0), [3]bool{true, true, true}},
		"own IPv4":        {packet(otherMAC, own4, 0, 0), [3]bool{false, true, true}},
		"own IPv6":        {packet(otherMAC, own6, 0, 0), [3]bool{false, true, true}},
		"own MAC":         {packet(ownMAC, own4.Next(), 0, 0), [3]bool{true, false, false}},
		"multicast":       {packet(net.HardwareAddr{1, 0, 0x5e, 0, 0, 1}, own4.Next(), 0, 0), [3]bool{false, true, false}},
		"tagged":          {packet(otherMAC, own4.Next(), 1, 0), [3]bool{false, true, true}},
		"ARP for us":      {arp(own4), [3]bool{false, false, false}},
		"ARP for another": {arp(own4.Next()), [3]bool{false, true, false}},
		"as long as MTU":  {packet(otherMAC, own4.Next(), 0, 972), [3]bool{true, true, true}},
		"longer than MTU": {packet(otherMAC, own4.Next(), 0, 1100), [3]bool{false, true, false}},
	}
	for _, mtu := range []int{1500, 9000} {
		for _, steering := range []port.Steering{port.Routed, port.Bridged, port.BridgeMember} {
			t.Run(fmt.Sprint(mtu, "/", steering), func(t *testing.T) {
				p := newPair(t, Options{MTU: mtu, Mode: Copy, Steering: steering})
				nstest.Must(t, p.b.SetLocal(port.Local{MACs: []net.HardwareAddr{ownMAC}, Addresses: []netip.Addr{own4, own6}, MTU: 1000}))
				for name, c := range cases {
					if got := p.receives(c.frame); got != c.taken[steering] {
						t.Errorf("%s: taken is %v", name, got)
					}
				}
			})
		}
	}
}

func TestFramesOfEverySizeCrossAndLossIsCounted(t *testing.T) {
	p := newPair(t, Options{MTU: 9000, Mode: Copy, Steering: port.Everything, Ring: 256})
	random := rand.NewChaCha8([32]byte{})
	for length := 14; length <= 9014; length += 9 {
		data := make([]byte, length)
		_, _ = random.Read(data)
		data[12] = 0x99
		if !p.receives(data) {
			t.Fatalf("a frame of %d bytes did not arrive whole", length)
		}
	}
	for range 300 {
		p.send(make([]byte, 60))
	}
	for deadline := time.Now().Add(5 * time.Second); p.b.Missed() != 300-256; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d were missed of 300 sent to a ring of 256", p.b.Missed())
		}
	}
}

// In unaligned mode the top of a received address holds the packet's offset.
func TestOnlyCopyModeIsUnaligned(t *testing.T) {
	for mode, want := range map[Mode]bool{ZeroCopy: false, Copy: true} {
		t.Run(mode.String(), func(t *testing.T) {
			p := newPair(t, Options{MTU: 1500, Mode: mode, Steering: port.Everything})
			if !p.receives(bytes.Repeat([]byte{7}, 1514)) {
				t.Fatal("a packet did not arrive whole")
			}
			if unaligned := p.b.receivers[0].rx.slots[0].Addr>>48 != 0; unaligned != want {
				t.Errorf("unaligned is %v", unaligned)
			}
		})
	}
}

// A veth gives its sockets no NAPI id.
func TestNoBusyPollingWithoutANAPIInstance(t *testing.T) {
	p := newPair(t, Options{MTU: 1500, Mode: Copy, Steering: port.Everything, BusyPoll: true})
	if p.receives(make([]byte, 60)); p.b.BusyPolled() || len(p.b.Device().BusyPollers) > 0 {
		t.Error("the port is busy polled")
	}
}

func TestZeroCopyPadsShortFrames(t *testing.T) {
	p := newPair(t, Options{MTU: 1500, Mode: Copy, Steering: port.Everything})
	batch := []frame.Frame{frame.At(256, 42), frame.At(2048, 61)}
	copy(p.pool.Bytes(batch[0].WithLen(60)), bytes.Repeat([]byte{7}, 60))
	p.a.transmitters[0].pad(batch)
	if want := append(bytes.Repeat([]byte{7}, 42), make([]byte, 18)...); !bytes.Equal(p.pool.Bytes(batch[0]), want) || batch[1].Len() != 61 {
		t.Errorf("padded to %x, and a longer frame to %d", p.pool.Bytes(batch[0]), batch[1].Len())
	}
}
