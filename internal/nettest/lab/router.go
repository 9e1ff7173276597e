package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/status"
)

// Process is a program running on a host.
type Process struct {
	*os.Process
	Exited chan struct{}
	err    error

	mu     sync.Mutex
	output bytes.Buffer
}

// Launch starts a command on a host and gathers what it prints.
func (h *Host) Launch(cmd *exec.Cmd) (*Process, error) {
	p := &Process{Exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = p, p, time.Second
	if err := h.Start(cmd); err != nil {
		return nil, err
	}
	p.Process = cmd.Process
	go func() {
		p.err = cmd.Wait()
		close(p.Exited)
	}()
	return p, nil
}

// Write implements io.Writer.
func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

// Output returns what the process has printed.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// Result waits for the process to end. An error includes what it printed.
func (p *Process) Result() error {
	if <-p.Exited; p.err != nil {
		return fmt.Errorf("%w: %s", p.err, strings.TrimSpace(p.Output()))
	}
	return nil
}

// Stop asks the process to end, insists after half a minute, and gives its Result.
func (p *Process) Stop() error {
	_ = p.Signal(syscall.SIGTERM) // it may have ended already
	defer time.AfterFunc(30*time.Second, func() { _ = p.Kill() }).Stop()
	return p.Result()
}

// CPUTime returns how long the process's threads have run.
func (p *Process) CPUTime() (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Pid)) // the pattern is sound
	for _, thread := range threads {
		if text, err := os.ReadFile(thread); err == nil {
			first, _, _ := strings.Cut(string(text), " ")
			ns, _ := strconv.ParseInt(first, 10, 64)
			total += time.Duration(ns)
		}
	}
	return total
}

// Memory returns a size from the process's status, such as VmRSS, in bytes.
func (p *Process) Memory(field string) (size int) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid)) // a process that has ended has none
	_, rest, _ := strings.Cut(string(text), field+":")
	_, _ = fmt.Sscan(rest, &size)
	return size << 10
}

// Router is `router run` on a host.
type Router struct {
	*Process
	Control string
	folder  string
}

// StartRouter runs binary with the arguments of `router run`, and waits until it
// forwards. If settings is not empty, it is the configuration file's text.
func (h *Host) StartRouter(ctx context.Context, binary, settings string, args ...string) (_ *Router, err error) {
	r := new(Router)
	if r.folder, err = os.MkdirTemp("", "weir"); err != nil {
		return nil, err
	}
	r.Control = filepath.Join(r.folder, "control.sock")
	args = append([]string{"run", "--control", r.Control}, args...)
	if settings != "" {
		args = append(args, "--config", r.File())
		err = os.WriteFile(r.File(), []byte(settings), 0o600)
	}
	if err == nil {
		r.Process, err = h.Launch(exec.Command(binary, args...))
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(r.folder))
	}
	for deadline := time.After(time.Minute); !strings.Contains(r.Output(), `"message":"forwarding"`); {
		select {
		case <-time.After(5 * time.Millisecond):
		case <-r.Exited:
			return nil, fmt.Errorf("the router did not start: %w", r.Stop())
		case <-deadline:
			return nil, errors.Join(errors.New("the router did not start within a minute"), r.Stop())
		case <-ctx.Done():
			_ = r.Stop() // it may not have got far enough to stop cleanly
			return nil, ctx.Err()
		}
	}
	return r, nil
}

// File returns the path of the router's configuration file.
func (r *Router) File() string { return filepath.Join(r.folder, "router.toml") }

// Status asks the router for its counters.
func (r *Router) Status() (status.Router, error) { return control.AskStatus(r.Control) }

// Set changes a port with KEY=VALUE settings.
func (r *Router) Set(port string, settings ...string) error {
	reply, err := control.Ask(r.Control, control.Request{Command: control.Set, Port: port, Settings: settings})
	if err == nil && reply.Refusal != "" {
		err = errors.New(reply.Refusal)
	}
	return err
}

// Stop ends the router and removes its files.
func (r *Router) Stop() error { return errors.Join(r.Process.Stop(), os.RemoveAll(r.folder)) }
