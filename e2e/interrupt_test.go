package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// silentRouter returns a control socket that never answers, and a function that waits for a client.
func silentRouter(t *testing.T) (socket string, asked func()) {
	socket = filepath.Join(t.TempDir(), "s")
	silent, err := net.Listen("unix", socket)
	must(t, err)
	t.Cleanup(func() { silent.Close() })
	return socket, func() {
		conn, err := silent.Accept()
		must(t, err)
		t.Cleanup(func() { conn.Close() })
	}
}

// interrupts starts a command, waits until it is stuck, and checks that Ctrl-C ends it.
func interrupts(t *testing.T, stdout *os.File, stuck func(), args ...string) {
	var out strings.Builder
	cmd := exec.CommandContext(t.Context(), binary, args...)
	cmd.Stdout, cmd.Stderr = stdout, &out
	must(t, cmd.Start())
	stuck()
	must(t, cmd.Process.Signal(os.Interrupt))
	defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
	contains(t, fmt.Sprint(cmd.Wait(), out.String()), "exit status 1", "interrupted")
}

func TestACommandThatWaitsObeysCtrlC(t *testing.T) {
	t.Parallel()
	for _, line := range []string{"status", "circuits", "reload", "set b rate=1mbit", "top", "capture b --out /dev/null"} {
		t.Run(line, func(t *testing.T) {
			t.Parallel()
			terminal, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
			must(t, err)
			defer terminal.Close()
			socket, asked := silentRouter(t)
			interrupts(t, terminal, asked, append(strings.Fields(line), "--control", socket)...)
		})
	}
	t.Run("check", func(t *testing.T) {
		t.Parallel()
		pipe := filepath.Join(t.TempDir(), "router.toml")
		must(t, unix.Mkfifo(pipe, 0o600))
		interrupts(t, os.Stdout, func() {
			unwritten, err := os.OpenFile(pipe, os.O_WRONLY, 0)
			must(t, err)
			t.Cleanup(func() { unwritten.Close() })
		}, "check", pipe)
	})
	t.Run("doctor, and top once it shows", func(t *testing.T) {
		t.Parallel()
		n := bridged(t).start()
		socket, asked := silentRouter(t)
		doctor := launch(t, n.Hub, binary, "doctor", "a", "b", "--control", socket)
		asked()
		must(t, doctor.Signal(os.Interrupt))
		contains(t, fmt.Sprint(doctor.Result(), doctor.Output()), "exit status 1", "interrupted")

		defer n.router.Signal(syscall.SIGCONT) //nolint:errcheck // stopping it reports what is wrong
		n.topUntil(t, "path: ", func() {
			must(t, n.router.Signal(syscall.SIGSTOP))
			time.Sleep(time.Second) // so that a request is waiting
		}, "C-c")
	})
}
