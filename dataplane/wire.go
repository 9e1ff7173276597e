package dataplane

import "github.com/weir-router/weir/internal/port/memory"

// Wire is a link in memory that stands in for an interface; see [Options]. It
// carries frames of up to 1536 bytes. One goroutine may Send and one Collect.
type Wire struct{ ends *memory.Wire }

// NewWire returns a wire with nothing on it.
func NewWire() (*Wire, error) {
	ends, err := memory.New()
	if err != nil {
		return nil, err
	}
	return &Wire{ends}, nil
}

// Send copies a frame to the router, and reports whether there was room.
func (w *Wire) Send(frame []byte) bool { return w.ends.Send(frame) }

// Collect appends the next frame that the router has transmitted to buffer, and
// reports whether there was one.
func (w *Wire) Collect(buffer []byte) ([]byte, bool) { return w.ends.Collect(buffer) }

// Close frees the wire, after its router has been closed.
func (w *Wire) Close() error { return w.ends.Close() }
