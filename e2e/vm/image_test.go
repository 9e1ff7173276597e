//go:build vm

package vm

import (
	"bufio"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
)

// What is taken from Debian: a suite, and packages of it.
const (
	hostTools  = "bookworm-backports qemu-system-x86 kmod"
	guestTools = "bookworm dash coreutils mount kmod iproute2 ethtool nftables iputils-ping wireguard-tools ppp systemd"
)

var (
	// bulk is the part of guestTools that the guest does without.
	bulk = regexp.MustCompile(`^(usr/share|var)$|perl|gconv|libdb-`)
	// modules are those that the guest can load, with what they depend on.
	modules = regexp.MustCompile(`^kernel/(crypto|lib|arch/x86/crypto|drivers/virtio|net/(sched|netfilter|ipv4|ipv6|8021q|bridge))/` +
		`|^kernel/drivers/net/([^/]*$|bonding|ppp|wireguard|vxlan|ethernet/intel/(igb|e1000)/)`)
)

// unpack returns the folder that holds a suite's packages.
func unpack(t *testing.T, suiteAndPackages string) string {
	return output(t, exec.Command("../../scripts/unpack.sh", strings.Fields(suiteAndPackages)...))
}

// hostTool returns a command for a program of hostTools, with its own libraries.
func hostTool(t *testing.T, program, as string, args ...string) *exec.Cmd {
	root := unpack(t, hostTools)
	libraries := root + "/lib/x86_64-linux-gnu:" + root + "/usr/lib/x86_64-linux-gnu"
	loader := []string{"--library-path", libraries, "--argv0", as, filepath.Join(root, program)}
	return exec.Command(root+"/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2", append(loader, args...)...)
}

// find returns the first file that matches one of the patterns.
func find(t *testing.T, patterns ...string) string {
	for _, pattern := range patterns {
		found, err := filepath.Glob(pattern)
		must(t, err)
		if len(found) > 0 {
			return found[0]
		}
	}
	t.Fatalf("nothing matches %v", patterns)
	return ""
}

// kernel is the Debian suite whose newest kernel a guest runs.
type kernel string

const (
	newest   kernel = "trixie-backports"
	linux61  kernel = "bookworm"
	linux510 kernel = "bullseye"
)

// indexing keeps two tests from running depmod at once.
var indexing sync.Mutex

// files returns the kernel's image, and the folder of its modules.
func (k kernel) files(t *testing.T) (image, folder string) {
	root := unpack(t, string(k)+" linux")
	folder = find(t, root+"/usr/lib/modules/*", root+"/lib/modules/*")
	indexing.Lock()
	defer indexing.Unlock()
	if !exists(folder + "/modules.devname") { // the last that depmod writes
		base, release, _ := strings.Cut(folder, "/lib/modules/")
		output(t, hostTool(t, "bin/kmod", "depmod", "--basedir", base, release))
	}
	return find(t, folder+"/vmlinuz", root+"/boot/vmlinuz-*"), folder
}

// initramfs writes a cpio archive in the "newc" format.
type initramfs struct {
	t   *testing.T
	out *bufio.Writer // it keeps its first error for Flush
	has map[string]bool
}

const (
	modeFolder  = 0o040755
	modeProgram = 0o100755
	modeFile    = 0o100644
	modeSymlink = 0o120777
)

func (a *initramfs) writePadded(b []byte) {
	padding := -len(b) & 3
	_, _ = a.out.Write(b)
	_, _ = a.out.Write(make([]byte, padding))
}

// add does nothing if the archive has that path already.
func (a *initramfs) add(path string, mode int, contents []byte) {
	if path == "." || a.has[path] {
		return
	}
	a.add(filepath.Dir(path), modeFolder, nil)
	a.has[path] = true
	// Inode, mode, owner and group, links, time, size, four device numbers, the name's length, checksum.
	a.writePadded(fmt.Appendf(nil, "070701%08x%08x%016x%08x%08x%08x%032x%08x%08x%s\x00", len(a.has), mode, 0, 1, 0, len(contents), 0, len(path)+1, 0, path))
	a.writePadded(contents)
}

func (a *initramfs) addFile(path, from string) {
	if a.has[path] {
		return
	}
	info, err := os.Stat(from)
	must(a.t, err)
	contents, err := os.ReadFile(from)
	must(a.t, err)
	a.add(path, modeFile|int(info.Mode()&0o111), contents)
}

func (a *initramfs) addTree(root string) {
	must(a.t, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case bulk.MatchString(path) && entry.IsDir():
			err = fs.SkipDir
		case bulk.MatchString(path):
		case entry.IsDir():
			a.add(path, modeFolder, nil)
		case entry.Type() == fs.ModeSymlink:
			var target string
			target, err = os.Readlink(filepath.Join(root, path))
			a.add(path, modeSymlink, []byte(target))
		default:
			a.addFile(path, filepath.Join(root, path))
		}
		return err
	}))
}

// addModules adds what modprobe needs, so that the kernel loads modules on demand.
func (a *initramfs) addModules(folder string) {
	names := []string{"modules.dep.bin", "modules.alias.bin", "modules.builtin.bin", "modules.softdep"}
	for line := range strings.Lines(read(a.t, folder+"/modules.dep")) {
		module, needs, _ := strings.Cut(line, ":")
		if modules.MatchString(module) {
			names = append(append(names, module), strings.Fields(needs)...)
		}
	}
	for _, name := range names {
		a.addFile(filepath.Join("lib/modules", filepath.Base(folder), name), filepath.Join(folder, name))
	}
}

// writeInitramfs returns the path of an archive that holds what fill adds.
func writeInitramfs(t *testing.T, fill func(*initramfs)) string {
	file, err := os.Create(filepath.Join(t.TempDir(), "initramfs"))
	must(t, err)
	a := &initramfs{t: t, out: bufio.NewWriter(file), has: map[string]bool{}}
	fill(a)
	a.add("TRAILER!!!", 0, nil)
	must(t, a.out.Flush())
	must(t, file.Close())
	return file.Name()
}
