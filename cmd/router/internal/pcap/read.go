// Package pcap reads and writes packet captures. It has its own reader, which
// checks each length before it trusts it and holds one packet at a time.
package pcap

import (
	"bufio"
	"compress/gzip"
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
	Time   time.Time
	Link   LinkType
	Data   []byte // valid until the next is read
	Length int    // before the snap length cut it
}

// Reader reads pcap or pcapng, compressed with gzip or not.
type Reader struct {
	in      *bufio.Reader
	order   binary.ByteOrder
	next    func() (Packet, error)
	buffer  []byte
	packets int

	link   LinkType      // pcap
	tick   time.Duration // pcap
	record int           // pcap: the size of a packet's header

	interfaces []pcapngInterface
	last       time.Time
}

// NewReader reads the file's header.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{in: bufio.NewReaderSize(in, 1<<16), link: Ethernet, last: time.Unix(0, 0)}
	if magic, _ := r.in.Peek(2); string(magic) == "\x1f\x8b" { // a short file is found out below
		unzipped, err := gzip.NewReader(r.in)
		if err != nil {
			return nil, fmt.Errorf("the gzip header is damaged: %w", err)
		}
		r.in = bufio.NewReaderSize(unzipped, 1<<16)
	}
	magic, err := r.in.Peek(4)
	if len(magic) == 0 && errors.Is(err, io.EOF) {
		return nil, errors.New("the file is empty; give a capture saved by tcpdump or Wireshark")
	} else if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if string(magic) == "\n\r\r\n" {
		r.next, r.order = r.nextBlock, binary.LittleEndian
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
	return nil, errors.New("this is not a pcap or pcapng capture, plain or gzipped; save it as one, or convert it with `editcap`")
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

// Next returns the next packet, or io.EOF or ErrCutShort at the end.
func (r *Reader) Next() (Packet, error) {
	p, err := r.next()
	if err == nil {
		r.packets++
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
