package work

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Files is two versions of an ISP's files. A circuit has an IPv4 address and an IPv6 prefix,
// and a node has 50 circuits. In the second version every circuit has another plan and
// parent, and the rows are in reverse.
type Files struct {
	circuits int
	devices  [2]string
	network  string
}

// WriteFiles writes them to a folder.
func WriteFiles(folder string, circuits int) (*Files, error) {
	f, nodes := &Files{circuits: circuits, network: filepath.Join(folder, "network.json")}, circuits/50
	var text []byte
	for i := range nodes {
		text = fmt.Appendf(text, ",\n\"AP %d\": {\"downloadBandwidthMbps\": 500, \"uploadBandwidthMbps\": 100}", i)
	}
	text[0] = '{'
	err := os.WriteFile(f.network, append(text, '}'), 0o600)
	for version := range f.devices {
		text = append(text[:0], "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n"...)
		for row := range circuits {
			i := []int{row, circuits - 1 - row}[version]
			text = fmt.Appendf(text, "%d,\"%[1]d Mill Lane, Eastfield\",%[1]d,Router,AP %d,,%v,2001:db8:%x:%x00::/56,2.5,1,%d,%d,\n",
				i, (i/50+version)%nodes, hostOf(i), i>>8, i&255, 25*(1+(i+version)%4), 5*(1+(i+version)%4))
		}
		f.devices[version] = filepath.Join(folder, fmt.Sprint(version, ".csv"))
		err = errors.Join(err, os.WriteFile(f.devices[version], text, 0o600))
	}
	return f, err
}

// Flags returns the router's flags that name the first version.
func (f *Files) Flags() []string {
	return []string{"--subscribers", f.devices[0], "--topology", f.network}
}

// Loading is what it costs to have some circuits, both ways.
type Loading struct {
	Load, Reload time.Duration
	Bytes        int // resident after the load, apart from the frames
	// The worker's longest absence from its queue during the reload, and in a second without one.
	Pause, QuietPause time.Duration
	RealTime          bool
}

// Load starts a bridge with CAKE from the first version, and reloads it with the second
// while it is overloaded. Its worker has the priority that it would have on a NIC.
func (f *Files) Load(cpu int) (l Loading, err error) {
	b, err := newBridge(spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.CakeQueue, Rate: 10 * aqm.Gbit}}, true, spec.AutoPoll, []int{cpu}, slotSize)
	if err != nil {
		return l, err
	}
	defer func() { err = errors.Join(err, b.stop()) }()
	read := func(version int, use func(*subscriber.Tree) error) (time.Duration, error) {
		start := time.Now()
		t, err := subscriber.Load(f.devices[version], f.network)
		if err == nil {
			err = use(t)
		}
		return time.Since(start), err
	}
	before, err := resident()
	if err != nil {
		return l, err
	}
	if l.Load, err = read(0, b.build); err != nil {
		return l, err
	}
	after, err := resident()
	if err != nil {
		return l, err
	}
	l.Bytes = after - before

	b.touch()
	q := &pacedQueue{memory: b.pool.Base(), traffic: traffic{round: Round(f.circuits), flowMask: flowsPerCircuit - 1}}
	b.Priority, _ = host.WorkerPriority(b.spec) // without one it runs all the same, and says so
	l.RealTime = b.Priority > 0
	if err := b.start(port.Device{Receivers: []port.Receiver{q}}, port.Device{Transmitters: []port.Transmitter{q}}); err != nil {
		return l, err
	}
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return l, err
	}
	host.KeepOff([]int{cpu}) // as the daemon does
	defer func() { err = errors.Join(err, allowAll(&allowed)) }()
	time.Sleep(300 * time.Millisecond)
	q.longestGap.Store(0)
	time.Sleep(time.Second)
	l.QuietPause = time.Duration(q.longestGap.Swap(0))
	l.Reload, err = read(1, func(t *subscriber.Tree) error { return b.ChangeWith(b.spec, t, math.MaxInt) })
	b.Quiesce()
	l.Pause = time.Duration(q.longestGap.Load())
	if err == nil && b.State().Ports[1].Queue == 0 {
		err = errors.New("no packet was waiting after the reload")
	}
	return l, err
}

// allowAll lets every thread run on some CPUs.
func allowAll(cpus *unix.CPUSet) error {
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		_ = unix.SchedSetaffinity(id, cpus) // it may have ended
	}
	return err
}

// resident returns the process's memory, once it has given back what it can.
func resident() (bytes int, err error) {
	runtime.GC()
	time.Sleep(100 * time.Millisecond) // for the clean-ups that unmap earlier tables
	debug.FreeOSMemory()
	var size, pages int
	text, err := os.ReadFile("/proc/self/statm")
	if err == nil {
		_, err = fmt.Sscan(string(text), &size, &pages)
	}
	return pages * os.Getpagesize(), err
}
