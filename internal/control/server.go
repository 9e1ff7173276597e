package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const maxClients = 256

// Server is a listening control socket.
type Server struct {
	Path     string
	listener *net.UnixListener
}

// Listen makes the socket, for its owner alone. With an empty path it takes the
// default, or a path of its own if another router has that.
func Listen(path string) (s *Server, err error) {
	if path != "" {
		return listen(path)
	}
	for _, path := range append([]string{DefaultPath}, ownPaths()...) {
		if s, err = listen(path); err == nil {
			break
		}
	}
	return s, err
}

func listen(path string) (*Server, error) {
	fail := func(err error) (*Server, error) {
		return nil, fmt.Errorf("control: %w; choose another path with --control", err)
	}
	if len(path) > 107 {
		return fail(fmt.Errorf("%s is longer than the 107 bytes that a socket's path may have", path))
	}
	folder := filepath.Dir(path)
	if folder == userFolder() {
		if _, err := UserFolder(); err != nil {
			return fail(err)
		}
	} else if err := os.MkdirAll(folder, 0o755); err != nil {
		return fail(err)
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return fail(fmt.Errorf("%s exists and is not a socket", path))
		}
		conn, err := net.DialTimeout("unix", path, requestTimeout)
		if err == nil {
			return fail(errors.Join(fmt.Errorf("another router is listening at %s", path), conn.Close()))
		}
		if errors.Is(err, unix.ECONNREFUSED) { // left by a router that was killed
			_ = os.Remove(path) // if it stays, listening fails and says so
		}
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return fail(err)
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return fail(errors.Join(err, listener.Close()))
	}
	return &Server{path, listener}, nil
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
	places := make(chan struct{}, maxClients)
	for ctx.Err() == nil {
		conn, err := s.listener.AcceptUnix()
		if err != nil { // closed, or out of descriptors for now
			time.Sleep(10 * time.Millisecond)
			continue
		}
		places <- struct{}{}
		clients.Go(func() {
			hangUp := func() { _ = conn.Close() } // a failure concerns that client alone
			defer func() { <-places }()
			defer hangUp()
			defer context.AfterFunc(ctx, hangUp)()
			serve(conn, answer)
		})
	}
}

func serve(conn *net.UnixConn, answer func(Request) Reply) {
	var request Request
	var reply Reply
	if conn.SetReadDeadline(time.Now().Add(requestTimeout)) != nil || !fromOwner(conn) {
		return
	}
	if err := json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&request); err != nil {
		reply.Refusal = fmt.Sprintf("a request is JSON of at most %d KB, sent within %v: %v", maxRequest>>10, requestTimeout, err)
	} else {
		reply = answer(request)
	}
	if conn.SetWriteDeadline(time.Now().Add(requestTimeout)) == nil {
		_ = json.NewEncoder(conn).Encode(reply) // the client sees the failure
	}
}

// fromOwner backs up the socket's mode, which is set a moment after it is made.
func fromOwner(conn *net.UnixConn) (owner bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) {
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		owner = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
	})
	return err == nil && owner
}
