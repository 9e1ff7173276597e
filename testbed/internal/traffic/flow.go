package traffic

import (
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// flow is a bulk flow, which may go through several connections.
type flow struct {
	delivered atomic.Int64

	mu           sync.Mutex
	socket       syscall.RawConn // nil between connections
	past, latest Flow            // the counts of earlier connections, and of all at the last reading
}

// use names the flow's connection, or with nil says that it has none.
func (f *flow) use(conn net.Conn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.socket, f.past = nil, f.latest
	if tcp, ok := conn.(*net.TCPConn); ok {
		f.socket, _ = tcp.SyscallConn() // it fails only for a nil connection
	}
}

func (f *flow) read() Flow {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.latest.Delivered, f.latest.Window, f.latest.RTT = f.delivered.Load(), 0, 0
	if f.socket == nil {
		return f.latest
	}
	// A socket that has just closed has nothing more to tell.
	_ = f.socket.Control(func(fd uintptr) {
		if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			f.latest.Sent, f.latest.Resent = f.past.Sent+int64(info.Data_segs_out), f.past.Resent+int64(info.Total_retrans)
			f.latest.Window, f.latest.RTT = int(info.Snd_cwnd), time.Duration(info.Rtt)*time.Microsecond
		}
	})
	return f.latest
}
