package e2e

import (
	bin "encoding/binary"
	"net"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/status"
)

// tap sends raw frames from a leaf, and keeps those that arrive there.
type tap struct {
	file   *os.File
	host   *lab.Host
	mu     sync.Mutex
	frames [][]byte
	last   time.Time // when the latest arrived
}

func openTap(t testing.TB, leaf *lab.Leaf) *tap { return openTapOn(t, leaf.Host, lab.LeafDevice) }

func openTapOn(t testing.TB, h *lab.Host, device string) *tap {
	t.Helper()
	link, err := h.LinkByName(device)
	must(t, err)
	var fd int
	must(t, h.Do(func() (err error) {
		fd, err = afpacket.Socket(link.Attrs().Index)
		return err
	}))
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20) != nil {
		must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 32<<20))
	}
	must(t, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	must(t, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1))
	must(t, afpacket.Listen(fd, link.Attrs().Index))
	p := &tap{file: os.NewFile(uintptr(fd), "tap"), host: h}
	t.Cleanup(func() { p.file.Close() })
	raw, err := p.file.SyscallConn()
	must(t, err)
	buffer, control := make([]byte, 1<<16), make([]byte, 64)
	go raw.Read(func(fd uintptr) bool { //nolint:errcheck // it ends when the file is closed
		for {
			n, _, _, _, err := unix.Recvmsg(int(fd), buffer, control, 0)
			if err != nil {
				return false
			}
			frame := slices.Clone(buffer[:n])
			// The kernel has taken the outer VLAN tag off.
			if aux := control[unix.CmsgLen(0):]; bin.NativeEndian.Uint32(aux)&unix.TP_STATUS_VLAN_VALID != 0 {
				frame = slices.Insert(frame, 12, bin.BigEndian.AppendUint32(nil, uint32(bin.NativeEndian.Uint16(aux[18:]))<<16|uint32(bin.NativeEndian.Uint16(aux[16:])))...)
			}
			p.mu.Lock()
			p.frames, p.last = append(p.frames, frame), time.Now()
			p.mu.Unlock()
		}
	})
	return p
}

// send paces the frames, so that no ring overflows.
func (p *tap) send(t testing.TB, frames ...[]byte) {
	t.Helper()
	for i, frame := range frames {
		_, err := p.file.Write(frame)
		if must(t, err); i%20 == 19 {
			time.Sleep(2 * time.Millisecond)
		}
	}
}

// take returns what has arrived, once nothing more is on its way.
func (p *tap) take() [][]byte {
	for count, deadline := -1, time.Now().Add(patience); ; time.Sleep(100 * time.Millisecond) {
		settled := p.settled() || time.Now().After(deadline)
		p.mu.Lock()
		frames := p.frames
		if settled && len(frames) == count {
			p.frames = nil
			p.mu.Unlock()
			return frames
		}
		count = len(frames)
		p.mu.Unlock()
	}
}

// settled reports whether neither the router nor the socket holds a frame for the tap.
// Workers answer a status request between passes, so silence cannot come from a stalled one.
func (p *tap) settled() bool {
	if n, known := networks.Load(p.host); known && n.(*network).router != nil {
		s, _ := n.(*network).router.Status() // one that has ended holds nothing
		for _, leaf := range n.(*network).Leaves {
			if leaf.Host == p.host && slices.ContainsFunc(s.Ports, func(out status.Port) bool { return out.Name == leaf.Port && out.Waiting() > 0 }) {
				return false
			}
		}
	}
	unread := 0
	if raw, err := p.file.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { unread, _ = unix.IoctlGetInt(int(fd), unix.SIOCINQ) }) // so does a closed socket
	}
	return unread == 0
}

func (n *network) portMAC(name string) net.HardwareAddr {
	n.t.Helper()
	link, err := n.Hub.LinkByName(name)
	must(n.t, err)
	return link.Attrs().HardwareAddr
}

// ip runs lines of `ip` commands on a host.
func ip(t testing.TB, h *lab.Host, lines string) {
	t.Helper()
	path := t.TempDir() + "/batch"
	must(t, os.WriteFile(path, []byte(lines+"\n"), 0o600))
	must(t, launch(t, h, "ip", "-batch", path).Result())
}
