//go:build vm

package vm

import (
	"bufio"
	"cmp"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

// nic is a model of NIC, as QEMU's -device takes it.
type nic string

const (
	igb         nic = "igb"
	virtio      nic = "virtio-net-pci,disable-legacy=on,iommu_platform=on" // zero-copy needs the DMA API
	plainVirtio nic = "virtio-net-pci"                                     // copy mode
	e1000       nic = "e1000"                                              // no native XDP
)

// portNames are the names of a machine's ports, in order.
var portNames = []string{"lan", "wan", "wan2"}

// machine describes a guest. Each of its ports is wired to a plainVirtio of its own.
type machine struct {
	ports   []nic
	kernel  kernel // newest by default
	cmdline string // more for the kernel's command line
	systemd bool   // boot systemd, with the files of `make install`
	// steady makes the guest's clock count instructions, so that no stall of the
	// host shows in it. The guest then takes two or three times as long.
	steady bool
}

// eachZeroCopyNIC runs body in a guest for each driver that has zero-copy.
func eachZeroCopyNIC(t *testing.T, body func(t *testing.T)) {
	t.Run("igb", func(t *testing.T) { machine{ports: []nic{igb, igb}}.run(t, body) })
	t.Run("virtio", func(t *testing.T) { machine{ports: []nic{virtio, virtio}}.run(t, body) })
}

// run boots the machine and runs body there. The guest repeats all that the
// test does outside body, so that should be no more than calling t.Run.
func (m machine) run(t *testing.T, body func(t *testing.T)) {
	switch guestTest {
	case "":
		m.boot(t)
	case t.Name():
		body(t)
	}
}

// guestLimit is how long a guest's test may take, by its own clock.
const guestLimit = 5 * time.Minute

// A line on the guest's console that starts with one of these is for the host.
const (
	exitPrefix    = "guest exit: "
	monitorPrefix = "guest monitor: "
)

// setCable plugs or pulls the cable of a port, from inside the guest.
func setCable(port string, plugged bool) {
	fmt.Printf("%sset_link %s %s\n", monitorPrefix, port, map[bool]string{true: "on", false: "off"}[plugged])
}

func quoted(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// script is what the guest runs.
func (m machine) script(t *testing.T) []byte {
	return fmt.Appendf(nil, `#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin WEIR_BINARY=/usr/bin/router WEIR_GUEST=%s WEIR_LOG=%s
modprobe -a tun virtio_pci virtio_net %s
echo 5 >/proc/sys/kernel/printk # warnings too
echo "Linux $(uname -r)"
/vm.test -test.v -test.run=%s -test.skip=%s -test.timeout=%v
echo "%s$?"
sleep 60
`, quoted(t.Name()), quoted(os.Getenv("WEIR_LOG")), m.drivers(),
		quoted(flag.Lookup("test.run").Value.String()), quoted(flag.Lookup("test.skip").Value.String()), guestLimit, exitPrefix)
}

func (m machine) drivers() (names string) {
	for _, model := range m.ports {
		if model == igb || model == e1000 {
			names += " " + string(model)
		}
	}
	return names
}

const plainInit = `#!/bin/sh
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
exec /test.sh
`

const testUnit = `[Service]
ExecStart=/test.sh
StandardOutput=tty
TTYPath=/dev/console
`

func (m machine) fill(t *testing.T, a *initramfs) {
	self, err := os.Executable()
	must(t, err)
	a.addFile("vm.test", self)
	a.addFile("usr/bin/router", binary)
	a.add("test.sh", modeProgram, m.script(t))
	a.add("etc/passwd", modeFile, []byte("root:x:0:0::/root:/bin/sh\n"))
	a.add("etc/group", modeFile, []byte("root:x:0:\n"))
	for _, folder := range []string{"proc", "sys", "dev", "run", "tmp", "var/tmp", "var/run", "root"} {
		a.add(folder, modeFolder, nil)
	}
	if m.systemd {
		staged := t.TempDir()
		output(t, exec.Command("make", "-C", "../..", "files", "BINARY="+binary, "ROUTER="+binary, "PREFIX=/usr", "DESTDIR="+staged))
		a.addTree(staged)
		a.add("etc/os-release", modeFile, []byte("ID=debian\n"))
		a.add("etc/machine-id", modeFile, nil)
		a.add("etc/systemd/system/test.service", modeFile, []byte(testUnit))
		a.add("init", modeSymlink, []byte("/lib/systemd/systemd"))
	}
	a.add("init", modeProgram, []byte(plainInit))
	a.addTree(unpack(t, guestTools))
}

// qemu returns the command that boots the machine. The last two bytes of a
// NIC's address are its wire, and 0 for the port or 1 for its peer.
func (m machine) qemu(t *testing.T, monitor string) *exec.Cmd {
	image, modules := cmp.Or(m.kernel, newest).files(t)
	archive := writeInitramfs(t, func(a *initramfs) {
		m.fill(t, a)
		a.addModules(modules)
	})
	root := unpack(t, hostTools)
	// KVM is not used: nested in another hypervisor it can be present and yet fail.
	args := []string{"-nodefaults", "-no-user-config", "-display", "none", "-serial", "stdio", "-no-reboot", "-monitor", "unix:" + monitor + ",server,nowait",
		"-L", root + "/usr/share/qemu", "-L", root + "/usr/share/seabios", "-M", "q35", "-accel", "tcg", "-m", "2048", "-smp", "2", "-kernel", image, "-initrd", archive,
		"-append", "console=ttyS0 loglevel=3 panic=-1 tsc=reliable mitigations=off cryptomgr.notests systemd.unit=test.service systemd.show_status=error " + m.cmdline}
	if m.steady || os.Getenv("WEIR_STEADY") != "" {
		args = append(args, "-icount", "shift=1,sleep=off") // 2 ns each, and idle time is skipped
	}
	for wire, model := range m.ports {
		port, bus := portNames[wire], ""
		if model == igb { // it is PCI Express only
			args = append(args, "-device", fmt.Sprintf("pcie-root-port,id=slot%d,chassis=%d", wire, wire+1))
			bus = fmt.Sprintf(",bus=slot%d", wire)
		}
		for end, device := range []string{string(model) + bus + ",id=" + port, string(plainVirtio)} {
			args = append(args, "-netdev", fmt.Sprintf("hubport,id=end%d%d,hubid=%[1]d", wire, end),
				"-device", fmt.Sprintf("%s,netdev=end%d%d,mac=02:00:00:00:0%[2]d:0%[3]d,romfile=", device, wire, end))
		}
	}
	return hostTool(t, "usr/bin/qemu-system-x86_64", "qemu", args...)
}

var (
	kernelFault = regexp.MustCompile(`^\[ *[0-9.]+\] (BUG:|WARNING:|Oops|Kernel panic)`)
	chatter     = regexp.MustCompile(`is not connected to host network|slower locked tx mode|Automount Point unsupported`)
	// testFrame matches what the testing package prints around a test, and gives the test's name.
	testFrame = regexp.MustCompile(`^ *(?:=== [A-Z]+|--- [A-Z]+:) +(\S+)|^(?:PASS|FAIL)$`)
)

func (m machine) boot(t *testing.T) {
	monitor := filepath.Join(t.TempDir(), "monitor")
	qemu := m.qemu(t, monitor)
	console, err := qemu.StdoutPipe()
	must(t, err)
	qemu.Stderr, qemu.SysProcAttr = qemu.Stdout, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, qemu.Start())
	stop := func() { _ = qemu.Process.Kill() }
	defer time.AfterFunc(3*guestLimit, stop).Stop()
	defer func() {
		stop()
		_ = qemu.Wait() // it was killed
	}()

	started := false
	for lines := bufio.NewScanner(console); lines.Scan(); {
		line := strings.TrimSpace(lines.Text())
		frame := testFrame.FindStringSubmatch(line)
		switch {
		case strings.HasPrefix(line, exitPrefix):
			if line != exitPrefix+"0" || !started {
				t.Error("the test did not pass in the guest")
			}
			return
		case strings.HasPrefix(line, monitorPrefix):
			tellMonitor(t, monitor, strings.TrimPrefix(line, monitorPrefix))
		case kernelFault.MatchString(line):
			t.Error(line)
		case chatter.MatchString(line):
		case frame != nil && !strings.HasPrefix(frame[1], t.Name()+"/"):
			started = started || frame[1] == t.Name()
		default:
			_, _ = fmt.Fprintln(t.Output(), "|", lines.Text())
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
