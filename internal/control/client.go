package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/weir-router/weir/status"
)

// Ask sends a request to the router at path, or with an empty path to the one
// that Listen would have made for this network namespace.
func Ask(path string, request Request) (reply Reply, err error) {
	conn, err := connect(path)
	if err != nil {
		return reply, err
	}
	defer func() { err = errors.Join(err, conn.Close()) }()
	timeout := slowTimeout
	if request.Command == Status {
		timeout = replyTimeout
	}
	err = conn.SetDeadline(time.Now().Add(timeout))
	if err == nil {
		err = json.NewEncoder(conn).Encode(request)
	}
	if err == nil {
		reply, err = receive(json.NewDecoder(conn))
	}
	if err != nil {
		return reply, fmt.Errorf("the router at %s did not answer; it may be stopped, or another user's: %w", conn.RemoteAddr(), err)
	}
	return reply, nil
}

// receive reads a reply, and joins its parts.
func receive(from *json.Decoder) (reply Reply, err error) {
	err = from.Decode(&reply)
	for err == nil && reply.More && reply.Subscribers != nil {
		var part Reply
		err = from.Decode(&part)
		reply.More = part.More
		if part.Subscribers != nil {
			reply.Subscribers.Circuits = append(reply.Subscribers.Circuits, part.Subscribers.Circuits...)
		}
	}
	return reply, err
}

// AskCircuits is Ask for subscribers.
func AskCircuits(path string, query status.CircuitQuery) (status.Subscribers, error) {
	reply, err := Ask(path, Request{Command: Circuits, Query: query})
	if err != nil {
		return status.Subscribers{}, err
	}
	if reply.Subscribers == nil {
		return status.Subscribers{}, errors.New(reply.Refusal)
	}
	return *reply.Subscribers, nil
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

// connect reaches the router at path, or searches for one if path is empty. The
// search passes over a listener that is not to be believed, so that such a
// listener cannot hide the real router either.
func connect(path string) (*net.UnixConn, error) {
	named := path != ""
	paths := []string{path}
	if !named {
		paths = append(fallbackPaths(), defaultPath)
	}
	failure := fmt.Errorf("no router answers at %s; start one with `router run`, or name its socket with --control", paths[len(paths)-1])
	for _, path := range paths {
		conn, err := dial(path, named)
		switch {
		case err == nil:
			return conn, nil
		case errors.Is(err, os.ErrPermission):
			failure = fmt.Errorf("%s belongs to the user who runs the router; try sudo", path)
		case errors.As(err, new(untrustedError)):
			failure = err
		}
	}
	return nil, failure
}

// dial connects to one path, and checks who listens there before anything is sent.
func dial(path string, named bool) (*net.UnixConn, error) {
	// In a folder of someone else's, the name could be a link to a socket that would pass the check.
	if filepath.Dir(path) == userFolder() {
		if err := checkUserFolder(); err != nil {
			return nil, err
		}
	}
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path, Net: "unix"}) // a local connect never waits
	if err != nil {
		return nil, err
	}
	uid, err := peerUID(conn)
	if err == nil {
		err = checkListener(uid, path, named)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}
