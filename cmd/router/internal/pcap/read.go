// Package pcap reads and writes packet captures. It has its own reader, which
// checks each length before it trusts it and holds one packet at a time.
package pcap

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

// MaxPacket is the longest packet that a capture may state. Offloads make
// packets of up to half of this.
const MaxPacket = 1 << 20

// ErrCutShort means that the file ends inside a packet.
var ErrCutShort = errors.New("the capture is cut off in the middle of a packet")

// Packet is one captured packet.
type Packet struct {
	Time   time.Time // zero if the file gives none
	Link   LinkType
	Data   []byte // valid until the next is read
	Length int    // before the snap length cut it
	Seen   Place
}

// Place is where a packet was captured, as far as the file says.
type Place struct {
	Interface int    // its number in a pcapng file, or Linux's index in a cooked header
	Name      string // the interface's
	Direction Direction
}

// Direction is the way that a packet passed an interface, by pcapng's numbers.
type Direction uint8

// The directions.
const (
	Unknown Direction = iota
	In
	Out
)

// Reader reads pcap or pcapng, plain or compressed with gzip, zstd or lz4.
type Reader struct {
	in      *bufio.Reader
	order   binary.ByteOrder
	next    func() (Packet, error)
	buffer  []byte
	packets int

	link   LinkType      // pcap
	tick   time.Duration // pcap
	record int           // pcap: the size of a packet's header

	ng         bool
	interfaces []pcapngInterface
}

// NewReader reads the file's header.
func NewReader(in io.Reader) (*Reader, error) {
	plain, err := decompress(in)
	if err != nil {
		return nil, err
	}
	r := &Reader{in: plain, link: Ethernet}
	magic, err := r.in.Peek(4)
	if len(magic) == 0 && errors.Is(err, io.EOF) {
		return nil, errors.New("the file is empty; give a capture saved by tcpdump or Wireshark")
	} else if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if string(magic) == "\n\r\r\n" {
		r.next, r.order, r.ng = r.nextBlock, binary.LittleEndian, true
		return r, nil
	}
	for _, r.order = range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if len(magic) == 4 && r.knowsPcap(r.order.Uint32(magic)) {
			header, err := r.take(24)
			if err != nil {
				return nil, errors.New("the file ends inside its header, so it holds no packets")
			}
			r.next, r.link = r.nextRecord, LinkType(r.order.Uint32(header[20:]))
			return r, r.link.check()
		}
	}
	return nil, errors.New("this is not a pcap or pcapng capture, plain or compressed with gzip, zstd or lz4; save it as one, or convert it with `editcap`")
}

func (r *Reader) knowsPcap(magic uint32) bool {
	r.tick, r.record = time.Microsecond, 16
	switch magic {
	case 0xa1b2c3d4:
	case 0xa1b23c4d:
		r.tick = time.Nanosecond
	case 0xa1b2cd34: // Kuznetzov's longer records
		r.record = 24
	default:
		return false
	}
	return true
}

// Link returns the link type of the latest interface that the file has named.
func (r *Reader) Link() LinkType { return r.link }

// Interleaves reports whether the format lets interfaces be written in turns, and
// so out of the order of time.
func (r *Reader) Interleaves() bool { return r.ng }

// Next returns the next packet, or io.EOF or ErrCutShort at the end.
func (r *Reader) Next() (Packet, error) {
	p, err := r.next()
	if err == nil {
		r.packets++
		p.readCooked()
	}
	return p, err
}

// atEnd reports a clean end of the file.
func (r *Reader) atEnd() error {
	_, err := r.in.Peek(1)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return ErrCutShort
	}
	return err
}

// take reads n bytes, which its caller has bounded. They last until the next call.
func (r *Reader) take(n int) ([]byte, error) {
	if n > cap(r.buffer) {
		r.buffer = make([]byte, max(n, 2048))
	}
	_, err := io.ReadFull(r.in, r.buffer[:n])
	return r.buffer[:n], cutShort(err)
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return ErrCutShort
	}
	return err
}

func (r *Reader) damaged(format string, args ...any) error {
	return fmt.Errorf("the capture is damaged at packet %d: %s; `pcapfix` may repair it, or `editcap -r` can keep what comes before", r.packets+1, fmt.Sprintf(format, args...))
}

func (r *Reader) checkLengths(captured, length uint32) error {
	if captured > MaxPacket || length > MaxPacket || captured > length {
		return r.damaged("it claims %d bytes captured of %d, and no packet is over %d", captured, length, MaxPacket)
	}
	return nil
}

func (r *Reader) nextRecord() (Packet, error) {
	if err := r.atEnd(); err != nil {
		return Packet{}, err
	}
	header, err := r.take(r.record)
	if err != nil {
		return Packet{}, err
	}
	captured, length := r.order.Uint32(header[8:]), r.order.Uint32(header[12:])
	if err := r.checkLengths(captured, length); err != nil {
		return Packet{}, err
	}
	p := Packet{Time: time.Unix(int64(r.order.Uint32(header)), int64(r.order.Uint32(header[4:]))*int64(r.tick)), Link: r.link, Length: int(length)}
	p.Data, err = r.take(int(captured))
	return p, err
}
