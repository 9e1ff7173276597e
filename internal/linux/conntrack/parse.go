package conntrack

import (
	"bytes"
	"encoding/binary"
	"iter"

	"github.com/weir-router/weir/internal/linux/rtnl"
	"github.com/weir-router/weir/internal/packet"
)

// ctnetlink's attributes, from nfnetlink_conntrack.h.
const (
	headerSize = 4 // struct nfgenmsg

	tupleOriginal, tupleReply = 1, 2
	tupleIP, tupleProtocol    = 1, 2

	source4, destination4, source6, destination6 = 1, 2, 3, 4
	protocolNumber, sourcePort, destinationPort  = 1, 2, 3
)

// direction is the addresses and ports with which one side's packets arrive.
type direction struct {
	source, destination         []byte
	sourcePort, destinationPort uint16
	protocol                    uint8
}

func parseDirection(tuple []byte) (d direction) {
	for kind, value := range rtnl.Attributes(rtnl.Attribute(tuple, tupleIP)) {
		switch kind {
		case source4, source6:
			d.source = value
		case destination4, destination6:
			d.destination = value
		}
	}
	for kind, value := range rtnl.Attributes(rtnl.Attribute(tuple, tupleProtocol)) {
		switch {
		case kind == protocolNumber && len(value) == 1:
			d.protocol = value[0]
		case kind == sourcePort && len(value) == 2:
			d.sourcePort = binary.BigEndian.Uint16(value)
		case kind == destinationPort && len(value) == 2:
			d.destinationPort = binary.BigEndian.Uint16(value)
		}
	}
	return d
}

func (d direction) valid() bool {
	return (len(d.source) == 4 || len(d.source) == 16) && len(d.destination) == len(d.source)
}

// translations yields each direction of a connection whose source is translated:
// the flow as it leaves, and the host that sent it. Masquerading translates the
// original direction, and a forwarded port the replies.
func translations(message []byte) iter.Seq2[packet.Tuple, uint32] {
	return func(yield func(packet.Tuple, uint32) bool) {
		attributes := message[min(headerSize, len(message)):]
		sides := [2]direction{parseDirection(rtnl.Attribute(attributes, tupleOriginal)), parseDirection(rtnl.Attribute(attributes, tupleReply))}
		if !sides[0].valid() || !sides[1].valid() {
			return
		}
		for i, arriving := range sides {
			// Packets leave as the mirror image of what the other side sends back.
			back := sides[1-i]
			leaving := packet.NewTuple(back.destination, back.source, back.protocol, back.destinationPort, back.sourcePort)
			if !bytes.Equal(arriving.source, back.destination) && !yield(leaving, packet.HostID(arriving.source)) {
				return
			}
		}
	}
}
