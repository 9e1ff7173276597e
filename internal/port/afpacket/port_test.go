package afpacket

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/nstest"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

func TestFramesArriveAsTheyWouldBeOnAWire(t *testing.T) {
	nstest.Enter(t, nstest.Veth+"ip link set dev a mtu 9000\nip link set dev b mtu 9000")
	a, err1 := net.InterfaceByName("a")
	b, err2 := net.InterfaceByName("b")
	pool, err3 := frame.NewPool(256, 16384)
	nstest.Must(t, errors.Join(err1, err2, err3))
	defer pool.Close()
	cache, marker := pool.NewCache(), [6]byte{2, 7}
	p, err1 := Open(Options{Ifindex: b.Index, Steering: port.Routed, Marker: marker}, &pool.Memory, cache)
	sender, err2 := Socket(a.Index)
	nstest.Must(t, errors.Join(err1, err2))
	defer p.Close()
	defer unix.Close(sender)
	nstest.Must(t, errors.Join(p.Divert(), unix.SetsockoptInt(sender, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1)))

	crafted := func(payload, tags int, sequence uint32, id uint16) craft.Packet {
		return craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), TCP: true, Sequence: sequence, ID: id, Tags: tags, Payload: make([]byte, payload)}
	}
	plain, own := crafted(100, 0, 0, 0).Bytes(), crafted(100, 0, 0, 0)
	own.FromMAC = marker[:]
	var segments [][]byte
	for i := range 30 {
		segments = append(segments, crafted(1000, 0, uint32(1000*i), uint16(i)).Bytes())
	}
	tso := []byte{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_TCPV4, 54, 0, 0xe8, 3, 34, 0, 16, 0}
	for name, c := range map[string]struct {
		offloads, sent []byte
		want           [][]byte
	}{
		"plain":              {nil, plain, [][]byte{plain}},
		"longer than a slot": {nil, crafted(8000, 0, 0, 0).Bytes(), [][]byte{crafted(8000, 0, 0, 0).Bytes()}},
		"two tags":           {nil, crafted(100, 2, 0, 0).Bytes(), [][]byte{crafted(100, 2, 0, 0).Bytes()}},
		"priority tags":      {nil, slices.Insert(slices.Clone(plain), 12, 0x81, 0, 0x60, 0, 0x81, 0, 0, 0), [][]byte{plain}},
		"injected":           {nil, own.Bytes(), nil},
		"TSO":                {tso, crafted(30000, 0, 0, 0).Bytes(), segments},
	} {
		_, err := unix.Write(sender, slices.Concat(c.offloads, make([]byte, offloadsSize-len(c.offloads)), c.sent))
		nstest.Must(t, err)
		var got [][]byte
		batch := make([]frame.Frame, 7) // so that segments span calls
		for start := time.Now(); time.Since(start) < 20*time.Millisecond || len(got) < len(c.want) && time.Since(start) < 5*time.Second; {
			for _, f := range batch[:p.receiver.Receive(batch, cache)] {
				got = append(got, slices.Clone(packet.Finished(&pool.Memory, f)))
				cache.FreeOne(f)
			}
		}
		if !slices.EqualFunc(got, c.want, bytes.Equal) || p.Missed() != 0 {
			t.Errorf("%s: %d frames arrived, not the %d wanted, and %d were missed", name, len(got), len(c.want), p.Missed())
		}
	}
}
