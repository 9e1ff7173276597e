// Package control is the socket by which commands talk to a running router: one
// JSON request and one JSON reply for each connection.
package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/status"
)

// DefaultPath is where a router listens unless it is told otherwise.
const DefaultPath = "/run/weir/control.sock"

const (
	maxRequest     = 256 << 10
	requestTimeout = 2 * time.Second
	replyTimeout   = 10 * time.Second
)

// Command is what a request asks for.
type Command string

// The commands.
const (
	Status Command = "status"
	Set    Command = "set"
	Reload Command = "reload"
)

// Request is a command and, for Set, a port and its new KEY=VALUE settings.
type Request struct {
	Command  Command  `json:"command"`
	Port     string   `json:"port,omitempty"`
	Settings []string `json:"settings,omitempty"`
}

// Reply answers a Request.
type Reply struct {
	Refusal  string         `json:"refusal,omitempty"`
	Warnings []string       `json:"warnings,omitempty"`
	Status   *status.Router `json:"status,omitempty"`
	Settings string         `json:"settings,omitempty"` // those in force after a change, as TOML
}

// ownPaths are where a router listens if the default is taken or out of reach:
// a name for this network namespace, in a folder for this user.
func ownPaths() []string {
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/self/ns/net", &namespace) // without /proc, all namespaces share one name
	name := fmt.Sprintf("control-%d.sock", namespace.Ino)
	return []string{filepath.Join(filepath.Dir(DefaultPath), name), filepath.Join(userFolder(), name)}
}

func userFolder() string { return filepath.Join(os.TempDir(), fmt.Sprint("weir-", os.Geteuid())) }

// UserFolder returns a folder for this user's sockets and locks, making it if need be.
func UserFolder() (string, error) {
	folder := userFolder()
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return "", err
	}
	var info unix.Stat_t
	if err := unix.Lstat(folder, &info); err != nil || int(info.Uid) != os.Geteuid() || info.Mode&unix.S_IFMT != unix.S_IFDIR {
		return "", fmt.Errorf("%s is not this user's own folder; remove it, or set TMPDIR", folder)
	}
	return folder, nil
}

// Ask sends a request to the router at path, or with an empty path to the one
// that Listen would have made for this network namespace.
func Ask(path string, request Request) (reply Reply, err error) {
	paths := []string{path}
	if path == "" {
		paths = append(ownPaths(), DefaultPath)
	}
	var conn net.Conn
	for _, path = range paths {
		if conn, err = net.DialTimeout("unix", path, requestTimeout); err == nil {
			break
		}
	}
	if errors.Is(err, os.ErrPermission) {
		return reply, fmt.Errorf("%s belongs to the user who runs the router; try sudo", path)
	} else if err != nil {
		return reply, fmt.Errorf("no router answers at %s; start one with `router run`, or name its socket with --control", path)
	}
	defer func() { err = errors.Join(err, conn.Close()) }()
	if err = conn.SetDeadline(time.Now().Add(replyTimeout)); err == nil {
		err = json.NewEncoder(conn).Encode(request)
	}
	if err == nil {
		err = json.NewDecoder(conn).Decode(&reply)
	}
	if err != nil {
		return reply, fmt.Errorf("the router at %s did not answer; it may be stopped, or another user's: %w", path, err)
	}
	return reply, nil
}

// AskStatus is Ask for a status.
func AskStatus(path string) (status.Router, error) {
	reply, err := Ask(path, Request{Command: Status})
	if err != nil {
		return status.Router{}, err
	}
	if reply.Status == nil {
		return status.Router{}, fmt.Errorf("the router gave no status: %s", reply.Refusal)
	}
	return *reply.Status, nil
}
