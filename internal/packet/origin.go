package packet

import "github.com/weir-router/weir/internal/packet/frame"

// Sender returns the source that a frame had before any translation, or nil if it is not IP.
func Sender(m *frame.Memory, f frame.Frame) []byte {
	if source := m.Origin(f).Source(); source != nil {
		return source
	}
	return FindIPInHead(m, f).Source()
}

// Identify corrects a parsed batch by what was known of its frames before Linux
// changed them. Flows in a tunnel get hashes of their own, and a translated packet
// gets its inside host as its source. The side that matters is then known, so the
// destination is made private to that host: two hosts never share a limit for
// using one server.
func Identify(m *frame.Memory, frames []frame.Frame) {
	for _, f := range frames {
		o := m.Origin(f)
		if o == nil {
			continue
		}
		meta := m.Meta(f)
		if o.Hash != 0 {
			meta.Hash = uint32(mix(uint64(meta.Hash)<<32 | uint64(o.Hash)))
		}
		if source := o.Source(); source != nil && HostID(source) != meta.Source {
			meta.Source = HostID(source)
			meta.Destination ^= meta.Source * 0x9e3779b1
		}
	}
}
