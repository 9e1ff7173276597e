package control

import (
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// isolate moves the default and fallback paths into a folder of the test's own, which it returns.
func isolate(t *testing.T) string {
	folder, err := os.MkdirTemp("", "weir") // t.TempDir may be too long for a socket, and is closed to other users
	must(t, err)
	must(t, os.Chmod(folder, 0o777|os.ModeSticky))
	t.Setenv("TMPDIR", folder)
	defaultPath = filepath.Join(folder, "run", "control.sock")
	t.Cleanup(func() {
		defaultPath = DefaultPath
		os.RemoveAll(folder)
	})
	return folder
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// answerAs serves until the test ends, replying with a name and the request's settings.
func answerAs(t *testing.T, s *Server, name string) {
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() {
		s.Serve(ctx, func(r Request) Reply { return Reply{Settings: name + strings.Join(r.Settings, " ")} })
	})
	t.Cleanup(func() {
		cancel()
		serving.Wait()
	})
}

func start(t *testing.T, path, name string) *Server {
	t.Helper()
	s, err := Listen(path)
	must(t, err)
	answerAs(t, s, name)
	return s
}

// wantAnswer asks at path, and wants the reply or the error to contain some text.
func wantAnswer(t *testing.T, path, want string) {
	t.Helper()
	reply, err := Ask(path, Request{Command: Set})
	got := reply.Settings
	if err != nil {
		got = err.Error()
	}
	if !strings.Contains(got, want) {
		t.Errorf("asking at %q gave %q, want %q", path, got, want)
	}
}

func TestARequestArrivesAndTheSocketIsPrivate(t *testing.T) {
	s := start(t, filepath.Join(isolate(t), "new", "c.sock"), "got ")
	reply, err := Ask(s.Path, Request{Command: Set, Settings: []string{"rate=1mbit", "aqm=pie"}})
	if err != nil || reply.Settings != "got rate=1mbit aqm=pie" {
		t.Errorf("got %+v, %v", reply, err)
	}
	info, err := os.Stat(s.Path)
	must(t, err)
	if info.Mode().Perm() != 0o600 {
		t.Errorf("the socket's mode is %v", info.Mode())
	}
	must(t, s.Close())
	wantAnswer(t, s.Path, "no router answers at "+s.Path)
}

func TestTheSearchPrefersThisNamespacesRouter(t *testing.T) {
	isolate(t)
	wantAnswer(t, "", "no router answers at "+defaultPath)
	start(t, "", "the first")
	wantAnswer(t, "", "the first")
	second := start(t, "", "the second")
	start(t, "", "the third")
	wantAnswer(t, "", "the second")
	must(t, second.Close())
	wantAnswer(t, "", "the third")
}

func TestListenTakesOnlyADeadSocketsPlace(t *testing.T) {
	folder := isolate(t)
	dead, err := Listen(filepath.Join(folder, "c.sock"))
	must(t, err)
	dead.listener.SetUnlinkOnClose(false)
	must(t, dead.Close())
	live := start(t, dead.Path, "the live one")
	file := filepath.Join(folder, "file")
	must(t, os.WriteFile(file, nil, 0o600))
	for path, want := range map[string]string{
		live.Path: "another router is listening",
		file:      "is not a socket",
		filepath.Join(folder, strings.Repeat("x", 108)): "longer than the 107 bytes",
	} {
		_, err := Listen(path)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	wantAnswer(t, live.Path, "the live one")
}

func TestABadClientDelaysNoOther(t *testing.T) {
	s := start(t, filepath.Join(isolate(t), "c.sock"), "the router")
	silent, err := net.Dial("unix", s.Path)
	must(t, err)
	defer silent.Close()
	garbled, err := net.Dial("unix", s.Path)
	must(t, err)
	defer garbled.Close()
	must(t, garbled.SetDeadline(time.Now().Add(requestTimeout*3/4)))
	_, err = io.WriteString(garbled, "GET / HTTP/1.0\n\n")
	must(t, err)
	reply, err := io.ReadAll(garbled)
	if !strings.Contains(string(reply), "a request is JSON") {
		t.Errorf("got %q, %v", reply, err)
	}
	wantAnswer(t, s.Path, "the router")
}
