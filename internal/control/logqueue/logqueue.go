// Package logqueue keeps a slow log from holding up whoever writes to it.
package logqueue

import (
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// capacity is how many bytes of lines may wait.
	capacity = 256 << 10
	// flushPatience bounds Flush.
	flushPatience = time.Second
)

// Queue is a writer that never waits. It passes each line on in order, from a
// goroutine that lives only while there are some. A line that finds the queue
// full, or cannot be written, is dropped and counted.
type Queue struct {
	out     io.Writer
	dropped atomic.Uint64

	mu      sync.Mutex // guards what follows, and is never held while writing
	lines   [][]byte
	bytes   int
	emptied chan struct{} // closed when the goroutine ends; nil while there is none
}

// New returns a queue in front of out.
func New(out io.Writer) *Queue { return &Queue{out: out} }

// Write takes one line, and never fails.
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes >= capacity {
		q.dropped.Add(1)
		return len(line), nil
	}
	q.lines, q.bytes = append(q.lines, slices.Clone(line)), q.bytes+len(line)
	if q.emptied == nil {
		q.emptied = make(chan struct{})
		go q.drain()
	}
	return len(line), nil
}

func (q *Queue) drain() {
	for line, ok := q.next(); ok; line, ok = q.next() {
		if _, err := q.out.Write(line); err != nil {
			q.dropped.Add(1)
		}
	}
}

func (q *Queue) next() (line []byte, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.lines) == 0 {
		close(q.emptied)
		q.lines, q.emptied = nil, nil
		return nil, false
	}
	line, q.lines = q.lines[0], q.lines[1:]
	q.bytes -= len(line)
	return line, true
}

// Flush waits until the lines have been written, for at most a second.
func (q *Queue) Flush() {
	q.mu.Lock()
	emptied := q.emptied
	q.mu.Unlock()
	if emptied != nil {
		select {
		case <-emptied:
		case <-time.After(flushPatience):
		}
	}
}

// Dropped counts the lines that will never be written.
func (q *Queue) Dropped() uint64 { return q.dropped.Load() }
