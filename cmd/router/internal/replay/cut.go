package replay

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/packet"
)

// cutter undoes segmentation offload. A host's capture shows up to 64 KB of TCP
// as one packet, which crossed the wire as dozens.
type cutter struct {
	in  Source
	mtu int

	whole     pcap.Packet // being cut
	segmenter packet.Segmenter
	headers   int // the length of each segment's, as an Ethernet frame
	captured  int // how much of the frame is in the capture, less the payload already cut

	frame, segment, data []byte // reused

	cut, segments, uncut int
}

func (c *cutter) Next() (pcap.Packet, error) {
	if c.segmenter.Left() == 0 {
		p, err := c.in.Next()
		if err != nil || p.Length <= c.mtu || !c.start(p) {
			return p, err
		}
	}
	c.segment = c.segmenter.Cut(c.segment)
	length := len(c.segment)
	c.segments++

	// A segment shows as much of itself as the capture showed.
	p, header := c.whole, c.whole.Header()
	c.data = append(append(c.data[:0], header...), c.segment[packet.EthernetSize:min(c.captured, length)]...)
	c.captured = max(c.captured-(length-c.headers), min(c.captured, c.headers))
	p.Data, p.Length = c.data, len(header)+length-packet.EthernetSize
	return p, nil
}

// start reports whether p is to be cut, and if so readies the segmenter.
func (c *cutter) start(p pcap.Packet) bool {
	etherType, rest, length := p.Network()
	const mostLinkHeaders = 64 // tags, labels and a check sequence
	if length <= c.mtu+packet.EthernetSize {
		return false
	}
	// What the snap length cut off is taken to be zeros.
	c.frame = slices.Grow(c.frame[:0], length)[:length]
	clear(c.frame)
	binary.BigEndian.PutUint16(c.frame[12:], etherType)
	c.captured = packet.EthernetSize + copy(c.frame[packet.EthernetSize:], rest)

	ip := packet.FindIP(c.frame)
	if ip != nil && !c.overMTU(ip) {
		return false
	}
	if c.segmenter.Reset(c.frame, 0, 1) { // to learn the headers' length
		c.headers = c.segmenter.HeadersLen()
		if c.segmenter.Reset(c.frame, 0, c.mtu-(c.headers-(length-len(ip)))) {
			c.whole = p
			c.cut++
			return true
		}
	}
	if length > c.mtu+mostLinkHeaders {
		c.uncut++
	}
	return false
}

// overMTU goes by the length that the IP header states, since a frame may end in a
// check sequence. Offloads write 0 there for a packet over 64 KB, and some for any.
func (c *cutter) overMTU(ip packet.IP) bool {
	stated, uncounted := int(binary.BigEndian.Uint16(ip[2:])), 0
	if ip[0]>>4 == 6 {
		stated, uncounted = int(binary.BigEndian.Uint16(ip[4:])), packet.IPv6Size
	}
	return len(ip) > c.mtu && (stated == 0 || stated+uncounted > c.mtu)
}

func (c *cutter) warnings() (all []string) {
	if c.cut > 0 {
		all = append(all, fmt.Sprintf("%d packets are longer than an MTU of %d, as offloads leave them, and were cut into %d segments; if the link had jumbo frames, give its --mtu", c.cut, c.mtu, c.segments))
	}
	if c.uncut > 0 {
		all = append(all, fmt.Sprintf("%d packets are longer than an MTU of %d and are not TCP or UDP, so they stay whole", c.uncut, c.mtu))
	}
	return all
}
