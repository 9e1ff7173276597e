//go:build vm

package vm

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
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
	// realTime gives each of the guest's CPUs a thread, so that they truly overlap,
	// and the host's clock. Otherwise they take turns, and the clock counts
	// instructions, so that no stall of the host shows in it.
	realTime bool
}

// eachZeroCopyNIC runs body in a guest for each driver that has zero-copy.
func eachZeroCopyNIC(t *testing.T, body func(t *testing.T)) { machine{}.withEachZeroCopyNIC(t, body) }

func (m machine) withEachZeroCopyNIC(t *testing.T, body func(t *testing.T)) {
	t.Parallel()
	for name, model := range map[string]nic{"igb": igb, "virtio": virtio} {
		withNICs := m
		withNICs.ports = []nic{model, model}
		t.Run(name, func(t *testing.T) { withNICs.run(t, body) })
	}
}

// run runs body in a guest of this kind, beside other tests. The guest repeats all
// that the test does outside body, so that should be no more than calling t.Run.
func (m machine) run(t *testing.T, body func(t *testing.T)) {
	switch guestTest {
	case "":
		t.Parallel()
		m.guest(t).run(t)
	case t.Name():
		body(t)
	}
}

func quoted(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// script is what the guest runs: each test that the host names, on NICs whose drivers
// have just been loaded, so that none finds another's settings.
func (m machine) script() []byte {
	return fmt.Appendf(nil, `#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin WEIR_BINARY=/usr/bin/router WEIR_LOG=%s
stty -echo
modprobe -a tun virtio_pci
echo 5 >/proc/sys/kernel/printk # warnings too
while echo %q && read -r name; do
	echo "Linux $(uname -r)"
	modprobe -a virtio_net %[3]s &&
		WEIR_GUEST=$name /vm.test -test.v -test.run=%s -test.skip=%s -test.timeout=%v &&
		modprobe -r virtio_net %[3]s
	echo "%[7]s$?"
done
`, quoted(os.Getenv("WEIR_LOG")), readyLine, m.drivers(),
		quoted(flag.Lookup("test.run").Value.String()), quoted(flag.Lookup("test.skip").Value.String()), guestLimit, exitPrefix)
}

func (m machine) drivers() (names string) {
	for _, model := range m.ports {
		if (model == igb || model == e1000) && !strings.Contains(names, string(model)) {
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
StandardInput=tty
StandardOutput=tty
TTYPath=/dev/console
`

func (m machine) fill(t *testing.T, a *initramfs) {
	self, err := os.Executable()
	must(t, err)
	a.addFile("vm.test", self)
	a.addFile("usr/bin/router", binary)
	a.add("test.sh", modeProgram, m.script())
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
	// KVM is not used. It cannot count instructions, and nested in another hypervisor it can be present and yet fail.
	args := []string{"-nodefaults", "-no-user-config", "-display", "none", "-serial", "stdio", "-no-reboot", "-monitor", "unix:" + monitor + ",server,nowait",
		"-L", root + "/usr/share/qemu", "-L", root + "/usr/share/seabios", "-M", "q35", "-accel", "tcg", "-m", "2048", "-smp", "2", "-kernel", image, "-initrd", archive,
		"-append", "console=ttyS0 loglevel=3 panic=-1 tsc=reliable mitigations=off init_on_alloc=0 cryptomgr.notests " +
			"systemd.unit=test.service systemd.show_status=error " + m.cmdline}
	if !m.realTime {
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
