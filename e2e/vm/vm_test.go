//go:build vm

// Package vm boots Debian's kernel in QEMU, so that the router meets other
// drivers, an older kernel, and Linux's own red qdisc. The program in guest is
// the machine's init. The machine's NICs are wired only to one another.
package vm

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

func output(t *testing.T, folder, name string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 15*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir, cmd.Env = folder, append(os.Environ(), "CGO_ENABLED=0")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", name, err, out)
	}
	return string(out)
}

// kernel unpacks Debian's kernel package under bin, without installing it.
func kernel(t *testing.T) (folder string) {
	folder, _ = filepath.Abs("../../bin/vm-kernel")
	if _, err := os.Stat(folder + "/boot"); err == nil {
		return folder
	}
	name := regexp.MustCompile(`Depends: (linux-image-\S+)`).FindStringSubmatch(output(t, "", "apt-cache", "depends", "linux-image-amd64"))
	if name == nil {
		t.Fatal("apt knows no linux-image-amd64; run apt-get update")
	}
	scratch := t.TempDir()
	output(t, scratch, "apt-get", "download", name[1])
	packages, _ := filepath.Glob(scratch + "/*.deb")
	output(t, "", "dpkg-deb", "-x", packages[0], folder)
	return folder
}

// initramfs is a cpio archive in the "newc" format.
type initramfs struct {
	bytes.Buffer
	has map[string]bool
}

func (a *initramfs) add(path string, mode int, contents []byte) {
	if path == "/" || path == "." || a.has[path] {
		return
	}
	a.add(filepath.Dir(path), 0o40755, nil)
	a.has[path] = true
	fmt.Fprintf(&a.Buffer, "070701%08x%08x%016x%08x%08x%08x%032x%08x%08x%s\x00", len(a.has), mode, 0, 1, 0, len(contents), 0, len(path)+1, 0, path)
	a.Write(make([]byte, -a.Len()&3))
	a.Write(contents)
	a.Write(make([]byte, -a.Len()&3))
}

func (a *initramfs) addFile(t *testing.T, path, from string) []byte {
	contents, err := os.ReadFile(from)
	if err != nil {
		t.Fatal(err)
	}
	a.add(path, 0o100755, contents)
	return contents
}

// addModules numbers the modules so that each comes after those that it needs.
func (a *initramfs) addModules(t *testing.T, folder string, names ...string) {
	for _, name := range names {
		found := strings.Fields(output(t, "", "find", folder, "-name", strings.NewReplacer("_", "[-_]", "-", "[-_]").Replace(name)+".ko*"))
		if name == "" || len(found) == 0 || a.has[found[0]] { // none if it is built in
			continue
		}
		a.has[found[0]] = true
		contents, err := os.ReadFile(found[0])
		if err != nil {
			t.Fatal(err)
		}
		if strings.HasSuffix(found[0], ".xz") {
			contents = []byte(output(t, "", "xz", "-dc", found[0]))
		}
		a.addModules(t, folder, strings.Split(string(regexp.MustCompile("\x00depends=([^\x00]*)").FindSubmatch(contents)[1]), ",")...)
		a.add(fmt.Sprintf("/modules/%04d-%s", len(a.has), name), 0o100644, contents)
	}
}

func TestInAVirtualMachine(t *testing.T) {
	folder, scratch := kernel(t), t.TempDir()
	archive := &initramfs{has: map[string]bool{}}
	output(t, "", "go", "build", "-tags", "vm", "-o", scratch+"/init", "./guest")
	archive.addFile(t, "/init", scratch+"/init")
	archive.addFile(t, "/router", "../../bin/router")
	for _, file := range append(regexp.MustCompile(`/\S+`).FindAllString(output(t, "", "ldd", "/sbin/tc"), -1), "/sbin/tc") {
		archive.addFile(t, file, file)
	}
	archive.addModules(t, folder, "virtio_pci", "virtio_net", "e1000", "tun", "sch_red", "sch_tbf", "sch_ingress", "cls_u32", "act_mirred")
	archive.add("TRAILER!!!", 0, nil)
	if err := os.WriteFile(scratch+"/initrd", archive.Bytes(), 0o600); err != nil {
		t.Fatal(err)
	}
	images, _ := filepath.Glob(folder + "/boot/vmlinuz-*")
	args := []string{"-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot", "-m", "2048", "-smp", "2", "-accel", "tcg",
		"-kernel", images[0], "-initrd", scratch + "/initrd", "-append", "console=ttyS0 quiet panic=-1 mitigations=off"}
	for i, model := range []string{"virtio-net-pci", "virtio-net-pci", "e1000", "e1000"} {
		args = append(args, "-netdev", fmt.Sprintf("hubport,id=n%d,hubid=%d", i, i/2), "-device", fmt.Sprintf("%s,netdev=n%d,mac=02:00:00:00:00:0%[2]d,romfile=", model, i))
	}
	console := output(t, "", "qemu-system-x86_64", args...)
	t.Log(console)
	for _, want := range []string{"route: TCP crossed both ways over xdp-copy and xdp-generic", "bridge: TCP crossed both ways over xdp-copy and xdp-generic", "ewma 9"} {
		if !strings.Contains(console, want) {
			t.Errorf("missing %q", want)
		}
	}
	var queue, mbit [2]float64
	for i, name := range []string{"weir", "linux"} {
		_, rest, _ := strings.Cut(console, name+" red:")
		if _, err := fmt.Sscanf(rest, "%f packets, %f", &queue[i], &mbit[i]); err != nil {
			t.Fatalf("no result for %s: %v", name, err)
		}
	}
	if math.Abs(queue[0]/queue[1]-1) > 0.15 || math.Abs(mbit[0]/mbit[1]-1) > 0.15 || mbit[1] == 0 {
		t.Errorf("mean queues %v and throughputs %v are not within 15%%", queue, mbit)
	}
}
