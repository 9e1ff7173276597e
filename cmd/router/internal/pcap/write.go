package pcap

import (
	"errors"
	"io"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// snapLength is what tcpdump and Wireshark take as no limit.
const snapLength = 262144

// Writer writes a capture with nanosecond times.
type Writer struct {
	out        io.Writer
	ng         bool
	pcap       *pcapgo.Writer
	pcapng     *pcapgo.NgWriter
	interfaces map[LinkType]int
}

// NewWriter returns a writer of pcap, or of pcapng if ng is set.
func NewWriter(out io.Writer, ng bool) *Writer {
	return &Writer{out: out, ng: ng, interfaces: map[LinkType]int{}}
}

// declare writes what must come before the first packet of a link type.
func (w *Writer) declare(link LinkType) (err error) {
	description := pcapgo.NgInterface{LinkType: layers.LinkType(link), TimestampResolution: 9}
	switch first := len(w.interfaces) == 0; {
	case w.ng && first:
		w.pcapng, err = pcapgo.NewNgWriterInterface(w.out, description, pcapgo.NgWriterOptions{})
	case w.ng:
		_, err = w.pcapng.AddInterface(description)
	case first:
		w.pcap = pcapgo.NewWriterNanos(w.out)
		err = w.pcap.WriteFileHeader(snapLength, description.LinkType)
	default:
		err = errors.New("the capture mixes link types, which pcap cannot hold; end the output's name in .pcapng")
	}
	w.interfaces[link] = len(w.interfaces)
	return err
}

// Write adds a packet.
func (w *Writer) Write(p Packet) error {
	if _, known := w.interfaces[p.Link]; !known {
		if err := w.declare(p.Link); err != nil {
			return err
		}
	}
	data := p.Data[:min(len(p.Data), snapLength)]
	info := gopacket.CaptureInfo{Timestamp: p.Time, CaptureLength: len(data), Length: p.Length, InterfaceIndex: w.interfaces[p.Link]}
	if w.ng {
		return w.pcapng.WritePacket(info, data)
	}
	return w.pcap.WritePacket(info, data)
}

// Finish completes the file. link is its type if it has no packets.
func (w *Writer) Finish(link LinkType) (err error) {
	if len(w.interfaces) == 0 {
		err = w.declare(link)
	}
	if err == nil && w.ng {
		err = w.pcapng.Flush()
	}
	return err
}
