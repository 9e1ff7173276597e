package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Listen makes the socket, for its owner alone. With an empty path it takes the
// default, or a fallback path if that is taken or out of reach.
func Listen(path string) (s *Server, err error) {
	if path != "" {
		return listen(path)
	}
	for _, path := range append([]string{defaultPath}, fallbackPaths()...) {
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
	return &Server{Path: path, listener: listener}, nil
}
