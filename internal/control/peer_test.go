package control

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
)

const stranger, bystander = 54321, 54322

func needRoot(t *testing.T) {
	if os.Geteuid() == 0 && os.Chown(t.TempDir(), stranger, stranger) == nil {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatal("acting as another user needs root")
	}
	t.Skip("acting as another user needs root")
}

// asUser runs f on a thread with another effective user. The thread ends with f.
func asUser(t *testing.T, uid int, f func() error) {
	t.Helper()
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		_, _, errno := syscall.RawSyscall(syscall.SYS_SETRESUID, 0, uintptr(uid), 0) // syscall.Setresuid would change every thread
		if errno != 0 {
			done <- errno
			return
		}
		defer syscall.RawSyscall(syscall.SYS_SETRESUID, 0, 0, 0) //nolint:errcheck // in case this is the main thread, which never ends
		done <- f()
	}()
	must(t, <-done)
}

// strangerListens has another user answer all comers at path.
func strangerListens(t *testing.T, path string) {
	s := &Server{Path: path}
	asUser(t, stranger, func() (err error) {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		s.listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
		return err
	})
	must(t, os.Chmod(path, 0o666))
	answerAs(t, s, "the stranger")
}

func TestAStrangerAtTheFallbackPathIsNotBelieved(t *testing.T) {
	needRoot(t)
	isolate(t)
	fallback := fallbackPaths()[1]
	strangerListens(t, fallback)
	wantAnswer(t, "", "is not this user's own folder")
	wantAnswer(t, fallback, "is not this user's own folder")

	must(t, os.Chown(userFolder(), 0, 0))
	wantAnswer(t, "", "user 54321 listens at "+fallback)

	start(t, "", "the real router")
	wantAnswer(t, "", "the real router")
}

func TestAStrangersLinkToAnotherRouterIsNotFollowed(t *testing.T) {
	needRoot(t)
	other := start(t, filepath.Join(isolate(t), "other.sock"), "another router")
	folder, fallback := userFolder(), fallbackPaths()[1]
	asUser(t, stranger, func() error { return os.Mkdir(folder, 0o755) })
	asUser(t, stranger, func() error { return os.Symlink(other.Path, fallback) })
	wantAnswer(t, "", "is not this user's own folder")
}

func TestOnlyRootMayNameAnotherUsersRouter(t *testing.T) {
	needRoot(t)
	path := filepath.Join(isolate(t), "theirs.sock")
	strangerListens(t, path)
	wantAnswer(t, path, "the stranger")
	asUser(t, bystander, func() error {
		wantAnswer(t, path, "user 54321 listens at "+path)
		return nil
	})
}

func TestRootFindsAServiceUserInTheDefaultFolder(t *testing.T) {
	needRoot(t)
	isolate(t)
	strangerListens(t, defaultPath)
	wantAnswer(t, "", "the stranger")

	must(t, os.Chmod(filepath.Dir(defaultPath), 0o777))
	wantAnswer(t, "", "user 54321 listens at "+defaultPath)
}

func TestTheRouterServesNoOtherUser(t *testing.T) {
	needRoot(t)
	s := start(t, filepath.Join(isolate(t), "c.sock"), "the router")
	asUser(t, stranger, func() error {
		wantAnswer(t, s.Path, "try sudo")
		return nil
	})

	must(t, os.Chmod(s.Path, 0o666))
	var conn net.Conn
	asUser(t, stranger, func() (err error) {
		conn, err = net.Dial("unix", s.Path)
		return err
	})
	defer conn.Close()
	_, _ = io.WriteString(conn, `{"command": "set"}`) // the router may have hung up already
	reply, _ := io.ReadAll(conn)
	if len(reply) > 0 {
		t.Errorf("another user was told %s", reply)
	}
}
