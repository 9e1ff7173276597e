package netdev

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Sysfs is a device's folder under /sys/class/net.
type Sysfs struct {
	Path  string
	mount int // a descriptor, or -1 for the machine's own /sys
}

// Sysfs finds the device's folder. /sys shows the network namespace that mounted
// it, so in another one this takes a private mount, which needs CAP_SYS_ADMIN.
func (l Link) Sysfs() (Sysfs, error) {
	s := Sysfs{"/sys/class/net/" + l.Name, -1}
	if s.Read("ifindex") == strconv.Itoa(l.Index) && s.Read("address") == l.MAC.String() {
		return s, nil
	}
	filesystem, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC)
	if err == nil {
		if err = unix.FsconfigCreate(filesystem); err == nil {
			s.mount, err = unix.Fsmount(filesystem, unix.FSMOUNT_CLOEXEC, 0)
		}
		err = errors.Join(err, unix.Close(filesystem))
	}
	if err != nil {
		return Sysfs{os.DevNull, -1}, fmt.Errorf("/sys is another network namespace's, and mounting this one's failed: %w", err)
	}
	s.Path = fmt.Sprintf("/proc/self/fd/%d/class/net/%s", s.mount, l.Name)
	return s, nil
}

// Read returns a file's text, or "" if the device has no such file.
func (s Sysfs) Read(file string) string {
	text, _ := os.ReadFile(s.Path + "/" + file)
	return strings.TrimSpace(string(text))
}

// Write sets a file's text.
func (s Sysfs) Write(file, text string) error { return os.WriteFile(s.Path+"/"+file, []byte(text), 0) }

// Close lets go of a private mount.
func (s Sysfs) Close() error {
	if s.mount < 0 {
		return nil
	}
	return unix.Close(s.mount)
}
