//go:build vm

package vm

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// guestLimit is how long a guest's test may take, by its own clock.
const guestLimit = 5 * time.Minute

// These lines on the guest's console are for the host. It answers the first with
// the name of a test, and the last with an empty line once QEMU has obeyed.
const (
	readyLine     = "guest ready"
	exitPrefix    = "guest exit: "
	monitorPrefix = "guest monitor: "
)

// setCable plugs or pulls the cable of a port, from inside the guest.
func setCable(port string, plugged bool) {
	fmt.Printf("%sset_link %s %s\n", monitorPrefix, port, map[bool]string{true: "on", false: "off"}[plugged])
	_, _ = fmt.Scanln() // the test checks the outcome
}

// guest is a machine that is running.
type guest struct {
	machine  machine
	qemu     *exec.Cmd
	console  *bufio.Scanner
	keyboard io.Writer
	monitor  string // the path of QEMU's socket
}

// idle holds guests whose tests have all passed, oldest first. Booting costs more
// than most tests, so they are paused and kept for the next that wants their kind.
var idle struct {
	sync.Mutex
	guests []*guest
}

// mostIdle bounds their memory.
const mostIdle = 5

// guest returns an idle guest of this kind, or boots one.
func (m machine) guest(t *testing.T) *guest {
	idle.Lock()
	i := slices.IndexFunc(idle.guests, func(g *guest) bool { return reflect.DeepEqual(g.machine, m) })
	if i < 0 {
		idle.Unlock()
		return m.boot(t)
	}
	defer idle.Unlock()
	g := idle.guests[i]
	idle.guests = slices.Delete(idle.guests, i, i+1)
	must(t, g.qemu.Process.Signal(syscall.SIGCONT))
	return g
}

func (m machine) boot(t *testing.T) *guest {
	folder, err := os.MkdirTemp(scratch, "")
	must(t, err)
	g := &guest{machine: m, monitor: filepath.Join(folder, "monitor")}
	g.qemu = m.qemu(t, g.monitor)
	console, err := g.qemu.StdoutPipe()
	must(t, err)
	g.keyboard, err = g.qemu.StdinPipe()
	must(t, err)
	g.console, g.qemu.Stderr, g.qemu.SysProcAttr = bufio.NewScanner(console), g.qemu.Stdout, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, g.qemu.Start())
	return g
}

// retire keeps the guest for another test, unless this one may have damaged it.
func (g *guest) retire(t *testing.T) {
	if t.Failed() || g.qemu.Process.Signal(syscall.SIGSTOP) != nil {
		g.end()
		return
	}
	idle.Lock()
	idle.guests = append(idle.guests, g)
	idle.Unlock()
	keepIdle(mostIdle)
}

// keepIdle ends the oldest idle guests until at most so many are left.
func keepIdle(guests int) {
	idle.Lock()
	defer idle.Unlock()
	for ; len(idle.guests) > guests; idle.guests = idle.guests[1:] {
		idle.guests[0].end()
	}
}

func (g *guest) end() {
	_ = g.qemu.Process.Kill() // it may have ended already
	_ = g.qemu.Wait()
}

var (
	kernelFault = regexp.MustCompile(`^\[ *[0-9.]+\] (BUG:|WARNING:|Oops|Kernel panic)`)
	chatter     = regexp.MustCompile(`is not connected to host network|slower locked tx mode|Automount Point unsupported`)
	// testFrame matches what the testing package prints around a test, and gives the test's name.
	testFrame = regexp.MustCompile(`^ *(?:=== [A-Z]+|--- [A-Z]+:) +(\S+)|^(?:PASS|FAIL|=== NAME)$`)
)

// run has the guest run the test, and relays what it prints.
func (g *guest) run(t *testing.T) {
	defer g.retire(t)
	defer time.AfterFunc(3*guestLimit, func() { _ = g.qemu.Process.Kill() }).Stop()
	answer := func(line string) {
		_, err := fmt.Fprintln(g.keyboard, line)
		must(t, err)
	}
	for started := false; g.console.Scan(); {
		line := strings.TrimSpace(g.console.Text())
		frame := testFrame.FindStringSubmatch(line)
		switch {
		case strings.HasSuffix(line, readyLine):
			answer(t.Name())
		case strings.HasPrefix(line, exitPrefix):
			if line != exitPrefix+"0" || !started {
				t.Error("the test did not pass in the guest")
			}
			return
		case strings.HasPrefix(line, monitorPrefix):
			tellMonitor(t, g.monitor, strings.TrimPrefix(line, monitorPrefix))
			answer("")
		case kernelFault.MatchString(line):
			t.Error(line)
		case chatter.MatchString(line):
		case frame != nil && !strings.HasPrefix(frame[1], t.Name()+"/"):
			started = started || frame[1] == t.Name()
		default:
			_, _ = fmt.Fprintln(t.Output(), "|", g.console.Text())
		}
	}
	t.Error("the guest ended, or was stopped, before its test did")
}

func tellMonitor(t *testing.T, path, command string) {
	conn, err := net.Dial("unix", path)
	must(t, err)
	defer conn.Close()
	_, err = fmt.Fprintln(conn, command)
	must(t, err)
	// Each prompt ends so, and the second follows the command.
	replies := bufio.NewReader(conn)
	for prompts := 0; prompts < 2; {
		text, err := replies.ReadString(')')
		must(t, err)
		prompts += strings.Count(text, "(qemu)")
	}
}
