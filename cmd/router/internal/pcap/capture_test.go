package pcap

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

var (
	start = time.Unix(1_700_000_000, 250_000_000)
	ip    = append([]byte{0x45}, make([]byte, 27)...)
)

// headers are the link headers that go before ip.
var headers = map[LinkType][]byte{
	Ethernet: {12: 8, 13: 0}, Cooked: {14: 8, 15: 0}, Cooked2: {0: 8, 19: 0}, Null: {2, 0, 0, 0}, Raw: {}, RawIPv4: {},
}

func words(order binary.AppendByteOrder, b []byte, values ...uint32) []byte {
	for _, v := range values {
		b = order.AppendUint32(b, v)
	}
	return b
}

// pcap writes three packets by hand, a second apart, each snapped from a 1514-byte frame.
func pcap(order binary.AppendByteOrder, nano bool, link LinkType) []byte {
	magic, fraction := uint32(0xa1b2c3d4), uint32(250_000)
	if nano {
		magic, fraction = 0xa1b23c4d, 250_000_000
	}
	b, data := words(order, nil, magic, 0x00040002, 0, 0, 96, uint32(link)), slices.Concat(headers[link], ip)
	for i := range uint32(3) {
		b = append(words(order, b, uint32(start.Unix())+i, fraction, uint32(len(data)), uint32(1500+len(headers[link]))), data...)
	}
	return b
}

// pcapng writes the same with times in quarters of a second, and a block to skip.
func pcapng(order binary.AppendByteOrder) (b []byte) {
	block := func(kind uint32, body []byte) {
		body = append(body, make([]byte, -len(body)&3)...)
		b = words(order, append(words(order, b, kind, uint32(len(body)+12)), body...), uint32(len(body)+12))
	}
	halves := func(a, b uint16) []byte { return order.AppendUint16(order.AppendUint16(nil, a), b) }
	block(sectionHeader, slices.Concat(words(order, nil, 0x1a2b3c4d), halves(1, 0), bytes.Repeat([]byte{0xff}, 8)))
	block(interfaceDescription, slices.Concat(halves(uint16(Ethernet), 0), words(order, nil, 96), halves(9, 1), []byte{0x82, 0, 0, 0}))
	for i := range int64(3) {
		ticks := 4*(start.Unix()+i) + 1
		block(enhancedPacket, slices.Concat(words(order, nil, 0, uint32(ticks>>32), uint32(ticks), 42, 1514), headers[Ethernet], ip))
		block(0x0bad, make([]byte, 40))
	}
	return b
}

// compressed returns b in each compression.
func compressed(b []byte) (all [][]byte) {
	var out [3]bytes.Buffer
	z, _ := zstd.NewWriter(&out[1])
	for i, w := range []io.WriteCloser{gzip.NewWriter(&out[0]), z, lz4.NewWriter(&out[2])} {
		_, _ = w.Write(b)
		w.Close()
		all = append(all, out[i].Bytes())
	}
	return all
}

func readAll(file []byte) (packets []Packet, err error) {
	r, err := NewReader(bytes.NewReader(file))
	for err == nil {
		var p Packet
		if p, err = r.Next(); err == nil {
			p.Data = slices.Clone(p.Data)
			packets = append(packets, p)
		}
	}
	return packets, err
}

func files() (all [][]byte) {
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		for link := range headers {
			all = append(all, pcap(order, false, link), pcap(order, true, link))
		}
		all = slices.Concat(all, [][]byte{pcapng(order)}, compressed(pcapng(order)), compressed(pcap(order, true, Raw)))
	}
	return all
}

func TestEveryFormGivesTheSamePacketsAndCanBeWrittenBack(t *testing.T) {
	for n, file := range files() {
		for _, ng := range []bool{false, true, false} {
			packets, err := readAll(file)
			if len(packets) != 3 || !errors.Is(err, io.EOF) {
				t.Fatalf("file %d: %d packets, %v", n, len(packets), err)
			}
			var out bytes.Buffer
			w := NewWriter(&out, ng)
			for i, p := range packets {
				etherType, rest, length := p.Network()
				if !p.Time.Equal(start.Add(time.Duration(i)*time.Second)) || etherType != 0x0800 || !bytes.Equal(rest, ip) || length != 1514 || w.Write(p) != nil {
					t.Fatalf("file %d: %+v is type %x of %d bytes", n, p, etherType, length)
				}
			}
			if err := w.Finish(Ethernet); err != nil {
				t.Fatal(err)
			}
			file = out.Bytes()
		}
	}
}

func TestCutAndDamagedFiles(t *testing.T) {
	plain, ng := pcap(binary.LittleEndian, false, Ethernet), pcapng(binary.LittleEndian)
	for _, file := range [][]byte{plain[:len(plain)-1], plain[:len(plain)-50], ng[:len(ng)-60]} {
		if packets, err := readAll(file); len(packets) != 2 || !errors.Is(err, ErrCutShort) {
			t.Errorf("cut to %d bytes: %d packets, %v", len(file), len(packets), err)
		}
	}
	damage := func(file []byte, at int) []byte {
		return slices.Concat(file[:at], []byte{0xf0, 0xff, 0xff, 0x7f}, file[at+4:])
	}
	for want, file := range map[string][]byte{
		"damaged at packet 2: it claims 2147483632 bytes": damage(plain, 24+58+8),
		"damaged at packet 1: a block claims":             damage(ng, 28+28+4),
		"link type 105":                                   pcap(binary.LittleEndian, false, 105),
		"not a pcap":                                      []byte("time,length\n"),
		"empty":                                           nil,
	} {
		if _, err := readAll(file); !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, file := range files() {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		packets, _ := readAll(file)
		for _, p := range packets {
			if _, _, length := p.Network(); len(p.Data) > p.Length || length > MaxPacket+14 {
				t.Fatalf("%d bytes captured of %d", len(p.Data), p.Length)
			}
		}
	})
}
