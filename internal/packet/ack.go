package packet

import (
	"bytes"

	"github.com/weir-router/weir/internal/packet/frame"
)

// PureAck is a TCP segment that acknowledges and does nothing else: it has no
// data, no flag but ACK, no CE mark, and no option but a timestamp. So it has no
// SACK block, and none of ECE, CWR and AE.
type PureAck struct {
	link, addresses, tcp []byte
	timestamps           []byte // the value and the echo; nil if there are none
}

// AsPureAck returns the parsed frame as a PureAck, if it is one.
func AsPureAck(m *frame.Memory, f frame.Frame) (a PureAck, ok bool) {
	const (
		tcpSize                 = 20
		onlyAck                 = 0x010
		end, nop, timestamp     = 0, 1, 8
		timestampSize, ceMarked = 10, 3
	)
	head, meta := m.Headers(f), m.Meta(f)
	if meta.Protocol != TCP || meta.Transport == 0 || meta.TOS&3 == ceMarked || int(meta.Transport)+tcpSize > len(head) {
		return a, false
	}
	ip, tcp := IP(head[meta.Network:]), head[meta.Transport:]
	size := int(tcp[12]>>4) * 4
	if be.Uint16(tcp[12:])&0xfff != onlyAck || size < tcpSize || size > len(tcp) || ip.size() != int(meta.Transport-meta.Network)+size {
		return a, false
	}
	a = PureAck{link: head[:meta.Network], addresses: ip.addresses(), tcp: tcp}
	for options := tcp[tcpSize:size]; len(options) > 0 && options[0] != end; {
		switch {
		case options[0] == nop:
			options = options[1:]
		case options[0] == timestamp && len(options) >= timestampSize && options[1] == timestampSize:
			a.timestamps, options = options[2:timestampSize], options[timestampSize:]
		default:
			return a, false
		}
	}
	return a, true
}

// Supersedes reports whether a tells the sender all that older does. It must be
// of the same connection and acknowledge more, so a duplicate ACK or a window
// update supersedes nothing.
func (a *PureAck) Supersedes(older *PureAck) bool {
	ahead := func(x, y []byte) int32 { return int32(be.Uint32(x) - be.Uint32(y)) }
	if be.Uint32(a.tcp) != be.Uint32(older.tcp) || !bytes.Equal(a.addresses, older.addresses) || !bytes.Equal(a.link, older.link) {
		return false
	}
	if ahead(a.tcp[8:], older.tcp[8:]) <= 0 || ahead(a.tcp[4:], older.tcp[4:]) < 0 {
		return false
	}
	return older.timestamps == nil ||
		a.timestamps != nil && ahead(a.timestamps, older.timestamps) >= 0 && ahead(a.timestamps[4:], older.timestamps[4:]) >= 0
}
