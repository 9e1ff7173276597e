// Package spec describes a router. A description touches nothing: package
// config reads one from a file, and package dataplane brings one to life.
package spec

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/aqm"
)

// Mode says how a packet's way out is chosen.
type Mode string

const (
	// Route forwards IPv4 and IPv6 by the kernel's routes and neighbours.
	Route Mode = "route"
	// Bridge is a transparent wire between two ports.
	Bridge Mode = "bridge"
)

// IO says how ports reach their devices.
type IO string

const (
	// AutoIO takes the fastest way that works on each port.
	AutoIO IO = "auto"
	// XDP uses AF_XDP or fails.
	XDP IO = "xdp"
	// XDPCopy is XDP, and never zero-copy. It is the way out of a driver's bug.
	XDPCopy IO = "xdp-copy"
	// Packet uses AF_PACKET.
	Packet IO = "packet"
)

// Poll says what a worker does when it has no packets.
type Poll string

const (
	// AutoPoll spins while packets are frequent and sleeps otherwise.
	AutoPoll Poll = "auto"
	// Busy always spins.
	Busy Poll = "busy"
	// Sleep never spins.
	Sleep Poll = "sleep"
)

// Priority is the workers' real-time priority, from 1 to 99, or one of these:
type Priority int

const (
	// AutoPriority is 1 where that is allowed and safe, and otherwise none.
	AutoPriority Priority = 0
	// NoPriority leaves the workers ordinary threads.
	NoPriority Priority = -1
)

// String returns "auto", "none" or the number.
func (p Priority) String() string {
	switch p {
	case AutoPriority:
		return "auto"
	case NoPriority:
		return "none"
	}
	return strconv.Itoa(int(p))
}

// AnyCPU in Router.CPUs asks for a worker that is not pinned.
const AnyCPU = -1

// Limits on a router's size.
const (
	MaxPorts = 1024
	maxCPU   = 1023
)

// Router describes a whole router. A zero field is not given.
type Router struct {
	Mode Mode
	IO   IO
	Poll Poll
	// CPUs has an entry for each worker. If it is empty there is one worker, on
	// the last CPU that the process may use.
	CPUs []int
	// BypassFirewall keeps the fast path although forwarded packets then skip
	// netfilter rules, policy routing, IPsec and tc programs. Without it, Linux
	// forwards wherever those apply, and the router shapes the result.
	BypassFirewall bool
	// KernelPPS limits each kind of packet that is punted to Linux for an ICMP
	// error or an unresolved neighbour, in packets per second for each port.
	KernelPPS int
	// RxRing is the size of each AF_XDP receive ring, a power of two. At 0 it
	// depends on the device's queues.
	RxRing int
	// SpareFrames is how many frames are kept for limits and delays that grow
	// while the router runs.
	SpareFrames int
	Ports       []Port
	Priority    Priority
	// Subscribers is the path of a ShapedDevices.csv, as LibreQoS writes it. Each of
	// its circuits is held to its plan. Every start and change reads the file anew.
	Subscribers string
	// Topology is the path of the network.json that goes with it. Without one, all
	// circuits are directly under the ports.
	Topology string
	// SubscriberPort names the port that faces the subscribers. What leaves by it is
	// their download, and what leaves by another port their upload.
	SubscriberPort string
	// Share says how a full node is split above its circuits' minimums.
	Share Share
	// State is a folder in which the last subscribers' files that loaded are kept.
	// The router starts from those if the present ones cannot be read.
	State string
	// Unlisted is a plan for each subscriber's address that is in no circuit. Without
	// one, all such addresses share a queue that only the port's rate limits.
	Unlisted Plan
	// Observe has subscribers classified and measured, and held to no plan or node.
	Observe bool
	// WAN names the port that the line is on. That port's bottleneck is the line's upload.
	WAN string `json:",omitzero"`
	// Download is the bottleneck for all that comes in by WAN, whether it is for another
	// port or for the machine itself. With subscribers it has their circuits, and of
	// the ports only WAN does. Resolve names it DownloadName.
	Download Port `json:",omitzero"`
}

// Port describes an interface and the bottleneck in front of its transmitter.
type Port struct {
	Name string
	Bottleneck

	// Defaults is the part of Params that Resolve chose, in a router with subscribers. Each
	// circuit has those settings chosen again for its own rate.
	Defaults *aqm.Params `json:",omitzero"`
}

// Error says which setting is wrong and how to mend it.
type Error struct {
	Port   int // an index into Router.Ports, their number for Router.Download, or -1 for a setting of the router
	Key    string
	Reason string
}

func (e *Error) Error() string { return e.Key + ": " + e.Reason }

func errorf(key, format string, args ...any) *Error {
	return &Error{Port: -1, Key: key, Reason: fmt.Sprintf(format, args...)}
}

func oneOf[T ~string](key string, value T, choices ...T) error {
	if slices.Contains(choices, value) {
		return nil
	}
	return errorf(key, "%q is not a choice; use one of %q", value, choices)
}

// Resolve returns r with every setting filled in, or an [*Error].
func (r Router) Resolve() (Router, error) {
	r.Mode, r.IO, r.Poll = cmp.Or(r.Mode, Route), cmp.Or(r.IO, AutoIO), cmp.Or(r.Poll, AutoPoll)
	r.KernelPPS, r.SpareFrames = cmp.Or(r.KernelPPS, 2000), cmp.Or(r.SpareFrames, 75000)
	err := cmp.Or(
		oneOf("mode", r.Mode, Route, Bridge),
		oneOf("io", r.IO, AutoIO, XDP, XDPCopy, Packet),
		oneOf("poll", r.Poll, AutoPoll, Busy, Sleep),
		r.checkSizes(),
	)
	if err != nil {
		return r, err
	}
	r.Ports = slices.Clone(r.Ports)
	for i := range r.Ports {
		if err := r.resolvePort(i); err != nil {
			err.Port = i
			return r, err
		}
	}
	if err = r.resolveLine(); err == nil {
		err = r.resolveSubscribers()
	}
	return r, err
}

func (r *Router) checkSizes() error {
	for i, cpu := range r.CPUs {
		if cpu < AnyCPU || cpu > maxCPU || i > maxCPU {
			return errorf("cpus", "%d is not a CPU; use numbers from 0 to %d", cpu, maxCPU)
		}
		if cpu != AnyCPU && slices.Contains(r.CPUs[:i], cpu) {
			return errorf("cpus", "CPU %d is listed twice; each worker needs its own", cpu)
		}
	}
	switch n := len(r.Ports); {
	case r.Priority < NoPriority || r.Priority > 99:
		return errorf("priority", "%d is out of range; use auto, none, or a value from 1 to 99", r.Priority)
	case r.Priority > 0 && r.Poll == Busy:
		return errorf("priority", `a real-time worker must sleep at times, and poll = "busy" never does; leave out one of the two`)
	case r.Priority > 0 && slices.Contains(r.CPUs, AnyCPU):
		return errorf("priority", `a real-time worker must be pinned; name its CPU in place of "any"`)
	case r.KernelPPS < 1 || r.KernelPPS > 1_000_000:
		return errorf("kernel_pps", "%d is out of range; use a value from 1 to 1000000", r.KernelPPS)
	case r.RxRing != 0 && (r.RxRing < 256 || r.RxRing > 65536 || r.RxRing&(r.RxRing-1) != 0):
		return errorf("rx_ring", "%d will not do; use a power of two from 256 to 65536", r.RxRing)
	case r.SpareFrames < 1 || r.SpareFrames > 4*maxFrames:
		return errorf("spare_frames", "%d is out of range; use a value from 1 to %d", r.SpareFrames, 4*maxFrames)
	case r.Mode == Bridge && n != 2:
		return errorf("mode", "bridge joins exactly two ports and there are %d; name two, or use route", n)
	case n < 1 || n > MaxPorts:
		return errorf("port", "there are %d ports; name from 1 to %d, each in its own [[port]] table", n, MaxPorts)
	}
	return nil
}

func (r *Router) resolvePort(i int) (err *Error) {
	port := &r.Ports[i]
	switch {
	case port.Name == "":
		return errorf("name", "the port has no name; add one, such as name = \"eth0\"")
	case len(port.Name) > 127 || strings.ContainsAny(port.Name, "/ \t\r\n\x00"):
		return errorf("name", "%.40q cannot name an interface; `ip link` lists them", port.Name)
	case slices.ContainsFunc(r.Ports[:i], func(p Port) bool { return p.Name == port.Name }):
		return errorf("name", "%s is named twice; give each interface one port", port.Name)
	}
	return r.resolveBottleneck(port)
}

func (r *Router) resolveBottleneck(port *Port) (err *Error) {
	given := port.Given()
	if port.Bottleneck, err = port.resolve(); r.Subscribers != "" {
		port.Defaults = new(without(port.Params, given, false))
	}
	return err
}
