package control

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// DefaultPath is where a router listens unless it is told otherwise.
const DefaultPath = "/run/weir/control.sock"

// defaultPath is a variable so that tests stay away from a real router.
var defaultPath = DefaultPath

// fallbackPaths are where a router listens if the default is taken or out of
// reach: a name for this network namespace, beside the default or in this user's folder.
func fallbackPaths() []string {
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/self/ns/net", &namespace) // without /proc, all namespaces share one name
	name := fmt.Sprintf("control-%d.sock", namespace.Ino)
	return []string{filepath.Join(filepath.Dir(defaultPath), name), filepath.Join(userFolder(), name)}
}

func userFolder() string { return filepath.Join(os.TempDir(), fmt.Sprint("weir-", os.Geteuid())) }

// UserFolder returns a folder for this user's sockets and locks, making it if need be.
func UserFolder() (string, error) {
	if err := os.MkdirAll(userFolder(), 0o700); err != nil {
		return "", err
	}
	if err := checkUserFolder(); err != nil {
		return "", err
	}
	return userFolder(), nil
}

// checkUserFolder guards against another user having made the folder first,
// which anyone can do in /tmp.
func checkUserFolder() error {
	var info unix.Stat_t
	if err := unix.Lstat(userFolder(), &info); err != nil {
		return &os.PathError{Op: "lstat", Path: userFolder(), Err: err}
	}
	if int(info.Uid) != os.Geteuid() || info.Mode&unix.S_IFMT != unix.S_IFDIR {
		return untrustedError(userFolder() + " is not this user's own folder; remove it, or set TMPDIR")
	}
	return nil
}
