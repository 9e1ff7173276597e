package replay

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/spec"
)

var (
	near, far = netip.MustParseAddr("198.18.1.2"), netip.MustParseAddr("198.18.2.2")
	le        = binary.LittleEndian
)

// ngFile writes pcapng by hand, since no library writes packets that have no time.
type ngFile struct{ bytes.Buffer }

func newNgFile(links ...pcap.LinkType) *ngFile {
	f := new(ngFile)
	f.block(0x0a0d0d0a, nil, 0x1a2b3c4d, 1, 1<<32-1, 1<<32-1)
	for i, link := range links {
		f.block(1, []byte{2, 0, 4, 0, 'e', 't', 'h', '0' + byte(i)}, uint32(link), 0)
	}
	return f
}

func (f *ngFile) block(kind uint32, data []byte, words ...uint32) {
	data = append(slices.Clone(data), make([]byte, -len(data)&3)...)
	size := uint32(12 + 4*len(words) + len(data))
	for _, w := range append([]uint32{kind, size}, words...) {
		f.Write(le.AppendUint32(nil, w))
	}
	f.Write(le.AppendUint32(data, size))
}

func (f *ngFile) packet(from int, at time.Time, data []byte, snap int) {
	micros, kept := at.UnixMicro(), data[:min(snap, len(data))]
	f.block(6, kept, uint32(from), uint32(micros>>32), uint32(micros), uint32(len(kept)), uint32(len(data)))
}

func (f *ngFile) read(t *testing.T, r Reading) (packets []pcap.Packet, warnings string, err error) {
	t.Helper()
	reader, err := pcap.NewReader(bytes.NewReader(f.Bytes()))
	if err != nil {
		t.Fatal(err)
	}
	r.MTU = max(r.MTU, 1500)
	for in := r.Arrivals(t.Context(), reader); ; {
		p, err := in.Next()
		if err != nil {
			return packets, strings.Join(in.Warnings(), "\n"), err
		}
		p.Data = slices.Clone(p.Data)
		packets = append(packets, p)
	}
}

func millisOf(packets []pcap.Packet) (times []int64) {
	for _, p := range packets {
		times = append(times, p.Time.Sub(origin).Milliseconds())
	}
	return times
}

func ms(n int) time.Time { return origin.Add(time.Duration(n) * time.Millisecond) }

func TestOffloadedPacketsAreCutAsOnTheWire(t *testing.T) {
	six := netip.MustParseAddr("2001:db8::1")
	for _, whole := range []craft.Packet{{From: near, To: far, TCP: true}, {From: six, To: six, TCP: true, Tags: 1}, {From: near, To: far}} {
		mss := 1500 - (len(whole.Bytes()) - 14 - 4*whole.Tags)
		if whole.From.Is4() { // the empty frame was padded
			mss = map[bool]int{true: 1460, false: 1472}[whole.TCP]
		}
		whole.Payload = bytes.Repeat([]byte("segment"), 9000)
		for _, snap := range []int{1 << 20, 2000, 96, 64} {
			f := newNgFile(pcap.Ethernet)
			f.packet(0, origin, whole.Bytes(), snap)
			got, warnings, _ := f.read(t, Reading{})
			want := slices.Collect(slices.Chunk(whole.Payload, mss))
			if len(got) != len(want) || !strings.Contains(warnings, "were cut into") {
				t.Fatalf("%d segments, want %d; %s", len(got), len(want), warnings)
			}
			for i, p := range got {
				segment := whole
				segment.Payload, segment.ID, segment.Sequence = want[i], uint16(i), uint32(i*mss)
				frame := segment.Bytes()
				if p.Length != len(frame) || len(p.Data) > snap || snap > 1<<16 && !bytes.Equal(p.Data, frame) || !bytes.Equal(p.Data[:34], frame[:34]) {
					t.Fatalf("snap %d: segment %d is %d bytes, want %d:\n%x", snap, i, p.Length, len(frame), p.Data)
				}
			}
			if got, _, _ := f.read(t, Reading{MTU: 65535}); len(got) != 1 {
				t.Errorf("%d packets under a large MTU", len(got))
			}
		}
	}
	f := newNgFile(pcap.Ethernet)
	f.packet(0, origin, append(craft.Packet{From: near, To: far, Payload: make([]byte, 1472)}.Bytes(), "fcs."...), 1<<16)
	if got, warnings, _ := f.read(t, Reading{}); len(got) != 1 || warnings != "" {
		t.Errorf("a full frame with its check sequence gave %d packets; %s", len(got), warnings)
	}
}

func TestAPacketSeenAtSeveralPlacesCountsOnce(t *testing.T) {
	const in, out = 0, 4
	for _, link := range []pcap.LinkType{pcap.Cooked, pcap.Cooked2} {
		f := newNgFile(link)
		see := func(at int, index, way byte, p craft.Packet) {
			header := []byte{1: way, 14: 8, 15: 0}
			if link == pcap.Cooked2 {
				header = []byte{0: 8, 7: index, 10: way, 19: 0}
			}
			f.packet(0, ms(at), append(header, p.Bytes()[14:]...), 64)
		}
		for i := range 500 {
			// Packets that all look alike, one that is masqueraded, and an echo by the host itself.
			plain := craft.Packet{From: near, To: far, TTL: 64, Payload: make([]byte, 100)}
			private := craft.Packet{From: near, To: far, TCP: true, Sequence: uint32(i), FromPort: 7}
			request, reply := craft.Packet{From: near, To: far, FromPort: 1, ToPort: 2}, craft.Packet{From: far, To: near, FromPort: 2, ToPort: 1}
			for _, p := range []craft.Packet{plain, plain, private, request} {
				see(10*i, 2, in, p)
			}
			if link == pcap.Cooked2 {
				see(10*i, 5, in, private) // and on the bridge
			}
			plain.TTL, private.From, private.FromPort = 63, netip.MustParseAddr("198.18.2.1"), 40000
			for _, p := range []craft.Packet{plain, plain, private} {
				see(10*i+5, 3, out, p)
			}
			see(10*i+5, 2, out, reply)
		}
		choices := map[Reading]int{{}: 2500, {Direction: "in"}: 2000, {Direction: "out"}: 2000}
		if link == pcap.Cooked2 {
			choices[Reading{Interface: "3"}], choices[Reading{Interface: "2", Direction: "out"}] = 1500, 500
		}
		for reading, want := range choices {
			if got, warnings, _ := f.read(t, reading); len(got) != want {
				t.Errorf("link %d, %+v: %d packets, want %d; %s", link, reading, len(got), want, warnings)
			}
		}
		if _, _, err := f.read(t, Reading{Interface: "wan0"}); !strings.Contains(err.Error(), "the capture has interface") {
			t.Error(err)
		}
	}
}

func TestInterfacesAreMergedByTime(t *testing.T) {
	f, data := newNgFile(pcap.Ethernet, pcap.Ethernet), craft.Packet{From: near, To: far}.Bytes()
	for range 2 { // as if two files were joined
		for _, p := range [][2]int{{0, 0}, {0, 200}, {0, 5000}, {1, 1}, {1, 201}} {
			f.packet(p[0], ms(p[1]), data, 64)
		}
	}
	for reading, want := range map[Reading][]int64{{}: {0, 1, 200, 201, 5000, 0, 1, 200, 201, 5000}, {Interface: "eth1"}: {1, 201, 1, 201}} {
		if got, _, _ := f.read(t, reading); !slices.Equal(millisOf(got), want) {
			t.Errorf("%+v: the times are %v", reading, millisOf(got))
		}
	}
}

func TestAPacketWithNoTimeTakesItsNeighbours(t *testing.T) {
	data := craft.Packet{From: near, To: far}.Bytes()
	for _, untimed := range []func(*ngFile){
		func(f *ngFile) { f.block(3, data, uint32(len(data))) },
		func(f *ngFile) { f.packet(0, epoch, data, 64) },
	} {
		f := newNgFile(pcap.Ethernet)
		for _, at := range []int{7, 9} {
			untimed(f)
			f.packet(0, ms(at), data, 64)
		}
		if got, warnings, _ := f.read(t, Reading{}); !slices.Equal(millisOf(got), []int64{7, 7, 7, 9}) || !strings.Contains(warnings, "2 packets have no time") {
			t.Errorf("the times are %v; %s", millisOf(got), warnings)
		}
	}
	f := newNgFile(pcap.Ethernet)
	f.packet(0, epoch, data, 64)
	f.packet(0, epoch.Add(time.Hour), data, 64)
	if got, warnings, _ := f.read(t, Reading{}); !got[0].Time.Equal(epoch) || warnings != "" {
		t.Errorf("a capture that counts from 0 starts at %v; %s", got[0].Time, warnings)
	}
}

// Compiling a table for each period would take this test past a minute.
func TestSparseHoursAreQuickAndLeaveTheCurveRight(t *testing.T) {
	const sparse, burst = 200_000, 5000
	var early [2]uint64
	for i, before := range []int{0, sparse} {
		in := &generated{n: before + burst, make: func(i int) (time.Duration, []byte) {
			if i < before {
				return time.Duration(i) * 150 * time.Millisecond, nil
			}
			return time.Duration(before)*time.Second + time.Duration(i-before)*900*time.Microsecond, nil
		}}
		start := time.Now()
		early[i] = through(t, in, spec.Bottleneck{Params: aqm.Params{Algorithm: "esared", MinTh: 30, MaxTh: 90}}, nil).Ports[0].Drops.Early
		if took := time.Since(start); took > 20*time.Second {
			t.Errorf("it took %v", took)
		}
	}
	if early[0] < 100 || early[1] < early[0]*9/10 || early[1] > early[0]*11/10 {
		t.Errorf("an overload had %d early drops, and %d after a sparse spell", early[0], early[1])
	}
}
