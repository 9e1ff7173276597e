package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/weir-router/weir/status"
)

const maxClients = 256

// Server is a listening control socket.
type Server struct {
	Path     string
	listener *net.UnixListener
	// Capture serves that command, until ctx ends. Set it before Serve.
	Capture func(ctx context.Context, request Request, emit func(status.Capture) error) error
}

// Close removes the socket.
func (s *Server) Close() error {
	if err := s.listener.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// Serve answers requests until ctx ends. Each client has its own goroutine and
// deadlines, so one that hangs delays no other.
func (s *Server) Serve(ctx context.Context, answer func(Request) Reply) {
	var clients sync.WaitGroup
	defer clients.Wait()
	defer context.AfterFunc(ctx, func() { _ = s.Close() })()
	slots := make(chan struct{}, maxClients)
	for ctx.Err() == nil {
		conn, err := s.listener.AcceptUnix()
		if err != nil { // closed, or out of descriptors for now
			time.Sleep(10 * time.Millisecond)
			continue
		}
		slots <- struct{}{}
		clients.Go(func() {
			hangUp := func() { _ = conn.Close() } // a failure concerns that client alone
			defer func() { <-slots }()
			defer hangUp()
			defer context.AfterFunc(ctx, hangUp)()
			s.serve(ctx, conn, answer)
		})
	}
}

func (s *Server) serve(ctx context.Context, conn *net.UnixConn, answer func(Request) Reply) {
	var request Request
	var reply Reply
	// This backs up the socket's mode, which is set a moment after the socket is made.
	uid, err := peerUID(conn)
	if err != nil || !isSelfOrRoot(uid) {
		return
	}
	if conn.SetReadDeadline(time.Now().Add(requestTimeout)) != nil {
		return
	}
	if err := json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&request); err != nil {
		reply.Refusal = fmt.Sprintf("a request is JSON of at most %d KB, sent within %v: %v", maxRequest>>10, requestTimeout, err)
	} else if request.Command == Capture && s.Capture != nil {
		s.serveCapture(ctx, conn, request)
		return
	} else {
		reply = answer(request)
	}
	encoder := json.NewEncoder(conn)
	for _, part := range reply.parts() {
		if conn.SetWriteDeadline(time.Now().Add(replyTimeout)) != nil || encoder.Encode(part) != nil {
			return // the client sees the failure
		}
	}
}

// parts divides a long list of circuits. The first part has all else.
func (r Reply) parts() (parts []Reply) {
	if r.Subscribers == nil || len(r.Subscribers.Circuits) <= circuitsAtOnce {
		return []Reply{r}
	}
	for circuits := range slices.Chunk(r.Subscribers.Circuits, circuitsAtOnce) {
		part := Reply{Subscribers: new(status.Subscribers)}
		if parts == nil {
			part = r
			part.Subscribers = new(*r.Subscribers)
		}
		part.Subscribers.Circuits, part.More = circuits, true
		parts = append(parts, part)
	}
	parts[len(parts)-1].More = false
	return parts
}
