package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/weir-router/weir/status"
)

func (s *Server) serveCapture(ctx context.Context, conn *net.UnixConn, request Request) {
	if conn.SetReadDeadline(time.Time{}) != nil {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() { // until the client stops writing, or the connection is closed
		_, _ = io.Copy(io.Discard, conn)
		cancel()
	}()
	replies := json.NewEncoder(conn)
	if err := s.Capture(ctx, request, func(part status.Capture) error { return replies.Encode(Reply{Capture: &part}) }); err != nil {
		_ = replies.Encode(Reply{Refusal: err.Error()}) // the client may be what failed
	}
}

// RefusalError is a router's refusal of a capture.
type RefusalError string

func (e RefusalError) Error() string { return string(e) }

// AskCapture gives emit the parts of a capture, until ctx ends and the last part
// has come, or the router stops. A circuit's ID, unless it is empty, narrows it.
func AskCapture(ctx context.Context, path, port, circuit string, emit func(status.Capture) error) (err error) {
	conn, err := connect(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, conn.Close()) }()
	if err := errors.Join(conn.SetDeadline(time.Now().Add(replyTimeout)), json.NewEncoder(conn).Encode(Request{Command: Capture, Port: port, Query: status.CircuitQuery{ID: circuit}})); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() {
		// If these fail the connection has ended, and so does the loop below.
		_ = conn.CloseWrite()
		time.AfterFunc(requestTimeout, func() { _ = conn.CloseRead() })
	})()
	for replies, begun := json.NewDecoder(conn), false; ; begun = true {
		var reply Reply
		switch err := replies.Decode(&reply); {
		case begun && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)):
			return nil
		case err != nil && !begun && ctx.Err() != nil:
			return ctx.Err()
		case err != nil:
			return fmt.Errorf("the router at %s did not answer: %w", conn.RemoteAddr(), err)
		case reply.Capture == nil:
			return RefusalError(reply.Refusal)
		}
		if err := errors.Join(conn.SetDeadline(time.Time{}), emit(*reply.Capture)); err != nil {
			return err
		}
	}
}
