package packet

import "github.com/weir-router/weir/internal/packet/frame"

// Gatherer brings each flow's segments together in a batch that is about to be sent. A
// round robin deals them out in turns, and only those that are adjacent can be joined.
type Gatherer struct {
	frames [mostGathered]frame.Frame
	groups [mostGathered]uint8 // of those frames
	places [256]uint8          // by group; all 0 between calls
	order  [mostGathered]uint8 // the groups, as they first appear
}

const mostGathered = 255

// Gather reorders segments within stretches of at most burst bytes. A flow keeps its order,
// and no other kind of frame is moved or overtaken.
func (g *Gatherer) Gather(m *frame.Memory, frames []frame.Frame, burst int) {
	for len(frames) > 2 {
		n, bytes, turns := 0, 0, 0
		for _, f := range frames[:min(len(frames), mostGathered)] {
			s := m.Segment(f)
			if bytes += f.Len(); s == nil || bytes > burst {
				break
			}
			// Flows that share a group are only joined less.
			ports := be.Uint32(m.Head(f)[s.Transport:])
			if g.groups[n] = uint8(ports * 0x9e3779b1 >> 24); n > 0 && g.groups[n] != g.groups[n-1] {
				turns++
			}
			n++
		}
		if turns > 1 {
			g.sort(frames[:n])
		}
		frames = frames[max(n, 1):]
	}
}

// sort is a counting sort by group, which is stable.
func (g *Gatherer) sort(frames []frame.Frame) {
	order := g.order[:0]
	for _, group := range g.groups[:copy(g.frames[:], frames)] {
		if g.places[group]++; g.places[group] == 1 {
			order = append(order, group)
		}
	}
	var start uint8
	for _, group := range order {
		g.places[group], start = start, start+g.places[group]
	}
	for i, group := range g.groups[:len(frames)] {
		frames[g.places[group]] = g.frames[i]
		g.places[group]++
	}
	for _, group := range order {
		g.places[group] = 0
	}
}
