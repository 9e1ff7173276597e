package packet

// TCPHeader is a TCP header with as many of its options as were in sight.
type TCPHeader []byte

// TCP's flags.
const (
	FlagFIN = 1 << iota
	FlagSYN
	FlagRST
	FlagPSH
	FlagACK
)

// TCP returns the packet's TCP header and the length of the data behind it, which
// need not be in sight. The header is nil for another protocol or a fragment.
func (ip IP) TCP() (header TCPHeader, data int) {
	const fixedSize = 20
	protocol, offset := ip.transport()
	if protocol != TCP || offset == 0 || offset+fixedSize > len(ip) {
		return nil, 0
	}
	end := offset + int(ip[offset+12]>>4)*4
	if end < offset+fixedSize || end > ip.size() {
		return nil, 0
	}
	return TCPHeader(ip[offset:min(end, len(ip))]), ip.size() - end
}

// Sequence returns the sequence number.
func (h TCPHeader) Sequence() uint32 { return be.Uint32(h[4:]) }

// Acknowledgment returns the acknowledgment number.
func (h TCPHeader) Acknowledgment() uint32 { return be.Uint32(h[8:]) }

// Has reports whether any of some flags is set.
func (h TCPHeader) Has(flags byte) bool { return h[13]&flags != 0 }

// Timestamps returns the option of RFC 7323.
func (h TCPHeader) Timestamps() (value, echo uint32, ok bool) {
	const end, nop, timestamps, size = 0, 1, 8, 10
	for options := h[20:]; len(options) >= size && options[0] != end; {
		switch {
		case options[0] == nop:
			options = options[1:]
		case options[0] == timestamps && options[1] == size:
			return be.Uint32(options[2:]), be.Uint32(options[6:]), true
		default:
			options = options[min(max(int(options[1]), 2), len(options)):]
		}
	}
	return 0, 0, false
}
