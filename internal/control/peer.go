package control

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// untrustedError says that a path is held by a user who has no right to it.
type untrustedError string

func (e untrustedError) Error() string { return string(e) }

// peerUID returns the user at the other end, as the kernel recorded it.
func peerUID(conn *net.UnixConn) (int, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var peer *unix.Ucred
	failed := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err = errors.Join(err, failed); err != nil {
		return 0, err
	}
	return int(peer.Uid), nil
}

func isSelfOrRoot(uid int) bool { return uid == 0 || uid == os.Geteuid() }

// checkListener decides whether to believe the user who listens at path. named
// says that the path was given, and not found by searching.
//
// A router serves its own user and root, so only root has reason to talk to
// another user. Root does so at a path that it named, and in the default folder,
// where a service's user can listen only because root let it.
func checkListener(uid int, path string, named bool) error {
	if isSelfOrRoot(uid) {
		return nil
	}
	if os.Geteuid() != 0 {
		return untrustedError(fmt.Sprintf("user %d listens at %s, so nothing was sent; if that is the router's user, try sudo", uid, path))
	}
	if named || inDefaultFolder(path) {
		return nil
	}
	return untrustedError(fmt.Sprintf("user %d listens at %s, so nothing was sent; if that is the router you mean, name it with --control", uid, path))
}

// inDefaultFolder reports whether path is in the default folder, and that is closed to users at large.
func inDefaultFolder(path string) bool {
	folder := filepath.Dir(defaultPath)
	info, err := os.Stat(folder)
	return err == nil && filepath.Dir(path) == folder && info.Mode()&0o002 == 0
}
