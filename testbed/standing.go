package testbed

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/trace"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

// A standing network is held by a process of its own, the keeper, and goes when
// that does. The keeper has a POSIX lock on a file, so the kernel itself says
// whether it lives and which process it is.

// standing is what the keeper writes in that file.
type standing struct {
	Namespaces map[string]int // the keeper's descriptors, by host
	Control    string
	Summary    string
}

var errNotStanding = errors.New("no testbed is standing; start one with `router testbed up`")

func lockFile() (*os.File, error) {
	folder, err := control.UserFolder()
	if err != nil {
		return nil, err
	}
	return os.OpenFile(filepath.Join(folder, "testbed.json"), os.O_RDWR|os.O_CREATE, 0o600)
}

// keeper returns the process that holds the lock, or 0.
func keeper(f *os.File) int {
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
		return 0
	}
	return int(lock.Pid)
}

// Dumbbell returns the router of a standing network: settings apply to the
// bottleneck towards the server, and rtt is shared between the two directions.
func Dumbbell(settings []config.Setting, rtt time.Duration) (config.Config, error) {
	half := config.Setting{Key: "delay", Text: (rtt / 2).String()}
	given, err := config.ForPorts("lan", "wan").With("", half, config.Setting{Key: "cpus", Text: "any"})
	if err == nil {
		given, err = given.With("wan", config.Setting{Key: "rate", Text: "10mbit"})
	}
	if err == nil {
		given, err = given.With("wan", settings...)
	}
	if err != nil {
		return config.Config{}, err
	}
	c, err := given.Resolve()
	if err == nil && c.Router.Ports[1].Trace != nil && (*trace.Trace)(c.Router.Ports[1].Trace).Piped() {
		err = fmt.Errorf("--trace: %w", scenario.ErrPipedTrace)
	}
	return c, err
}

// Up starts a keeper by running binary with args, which must lead to Keep, and
// returns what there is to know about the network.
func Up(binary string, args []string) (summary string, err error) {
	f, err := lockFile()
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if keeper(f) != 0 {
		return "", errors.New("a testbed is already standing; remove it with `router testbed down`")
	}
	cmd := exec.Command(binary, args...)
	// The lock file goes as standard input, which survives into a user namespace.
	cmd.Stdin, cmd.Dir, cmd.SysProcAttr = f, "/", &syscall.SysProcAttr{Setsid: true}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return "", err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return "", err
	}
	var said []string
	for lines := bufio.NewScanner(out); lines.Scan(); said = append(said, lines.Text()) {
		if lines.Text() == "ready" {
			s, err := readStanding(f)
			return s.Summary, errors.Join(err, cmd.Process.Release())
		}
	}
	return "", fmt.Errorf("the testbed did not come up: %s (%w)", strings.Join(said, "; "), cmd.Wait())
}

func readStanding(f *os.File) (s standing, err error) {
	if keeper(f) == 0 || json.NewDecoder(io.NewSectionReader(f, 0, 1<<20)).Decode(&s) != nil {
		return s, errNotStanding
	}
	return s, nil
}

// Keep builds the network and holds it until ctx ends or the router stops.
func Keep(ctx context.Context, binary string, c config.Config) (err error) {
	if err := unix.FcntlFlock(os.Stdin.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}); err != nil {
		return fmt.Errorf("a testbed is already standing: %w", err)
	}
	if err := os.Stdin.Truncate(0); err != nil {
		return err
	}
	star, err := lab.NewStar(lab.Plan{Mode: spec.Route, Ports: []string{"lan", "wan"}, IPv6: true})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, star.Close()) }()
	// Or the first packet would go by way of the kernel, with no delay.
	if err := (&network{Star: star}).introduce(spec.Route); err != nil {
		return err
	}
	router, err := star.Hub.StartRouter(ctx, binary, c.TOML(), ioFlag())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, router.Stop()) }()
	client, server, wan := star.Leaves[0], star.Leaves[1], c.Router.Ports[1]
	text, err := json.Marshal(standing{
		Namespaces: map[string]int{"client": int(client.Namespace), "router": int(star.Hub.Namespace), "server": int(server.Namespace)},
		Control:    router.Control,
		Summary: fmt.Sprintf("client   %v  %v\nrouter   port wan, towards the server: %v, %s, round trip %v\nserver   %v  %v\n",
			client.IPv4, client.IPv6, wan.Rate, wan.Algorithm, wan.Delay+c.Router.Ports[0].Delay, server.IPv4, server.IPv6),
	})
	if err == nil {
		_, err = os.Stdin.WriteAt(text, 0)
	}
	if err == nil {
		_, err = fmt.Println("ready")
	}
	if err == nil {
		select {
		case <-ctx.Done():
		case <-router.Exited:
		}
	}
	return err
}

// Exec replaces this process with a command on a host of the standing network.
// The words go to the program as they are, with no shell between.
func Exec(host string, command []string) error {
	f, err := lockFile()
	if err != nil {
		return err
	}
	s, err := readStanding(f)
	pid := keeper(f)
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	fd, ok := s.Namespaces[host]
	if !ok {
		return fmt.Errorf("there is no host %.40q; use client, router or server", host)
	}
	namespace := fmt.Sprintf("/proc/%d/fd/%d", pid, fd)
	if !lab.Privileged() { // only a process of one thread may join a user namespace
		command = append([]string{"nsenter", fmt.Sprintf("--user=/proc/%d/ns/user", pid), "--net=" + namespace, "--preserve-credentials", "--"}, command...)
	} else {
		runtime.LockOSThread()
		if fd, err = unix.Open(namespace, unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
			err = unix.Setns(fd, unix.CLONE_NEWNET)
		}
		if err != nil {
			return fmt.Errorf("joining %s: %w", host, err)
		}
	}
	path, err := exec.LookPath(command[0])
	if err != nil {
		return fmt.Errorf("%w; install it", err)
	}
	if err := os.Setenv("WEIR_CONTROL", s.Control); err != nil {
		return err
	}
	return syscall.Exec(path, command, os.Environ())
}

// Down removes the standing network, and reports whether there was one.
func Down() (stood bool, err error) {
	f, err := lockFile()
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	pid := keeper(f)
	if pid == 0 {
		return false, nil
	}
	if err := unix.Kill(pid, unix.SIGTERM); err != nil {
		return true, err
	}
	for deadline := time.Now().Add(15 * time.Second); keeper(f) != 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return true, fmt.Errorf("process %d, which holds the testbed, has not ended; end it with: kill -9 %[1]d", pid)
		}
	}
	return true, nil
}
