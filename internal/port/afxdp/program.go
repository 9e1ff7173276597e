package afxdp

import (
	"errors"
	"fmt"
	"net"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/port"
)

const (
	maxQueues = 4096 // the most that Linux gives a device
	maxLocal  = 16384

	// filterSize is how many values the hash of a local key has.
	filterSize = 1 << 12
)

// localKey is an IPv6 address, a mapped IPv4 address, or a MAC behind ten bytes
// of ones, where no unicast address lies.
type localKey [16]byte

func macKey(mac net.HardwareAddr) (k localKey) {
	copy(k[:], "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff")
	copy(k[10:], mac)
	return k
}

func (k localKey) hash() int { return int(k[14])<<4 ^ int(k[15]) }

// settings is the one value of the settings map.
type settings struct {
	LongestFrame uint32
	// Filter has a 1 for the hash of each local key, so that most packets are
	// cleared by one load and need no look-up.
	Filter [filterSize]byte
}

// Offsets in settings.
const settingsLongestFrame, settingsFilter = 0, 4

// program is a port's XDP program and its maps.
type program struct {
	*ebpf.Program
	sockets  *ebpf.Map // by queue
	local    *ebpf.Map // a set of localKey
	settings *ebpf.Map
	// socketless counts the packets that a bare bridge got on a queue with no socket.
	socketless *ebpf.Map

	listed map[localKey]bool // what local holds
	// Until the first divert, and after release, no queue has a socket and nothing is amiss.
	diverted           bool
	counted, countFrom uint64
}

func loadProgram(steering port.Steering, multiBuffer bool) (_ *program, err error) {
	p := &program{listed: map[localKey]bool{}}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("loading the XDP program: %w", err), p.close())
		}
	}()
	for to, description := range map[**ebpf.Map]*ebpf.MapSpec{
		&p.sockets:    {Name: "weir_sockets", Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: maxQueues},
		&p.local:      {Name: "weir_local", Type: ebpf.Hash, KeySize: 16, ValueSize: 1, MaxEntries: maxLocal, Flags: unix.BPF_F_NO_PREALLOC},
		&p.settings:   {Name: "weir_settings", Type: ebpf.Array, KeySize: 4, ValueSize: settingsFilter + filterSize, MaxEntries: 1},
		&p.socketless: {Name: "weir_socketless", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1},
	} {
		if *to, err = ebpf.NewMap(description); err != nil {
			return nil, err
		}
	}
	// Under a program that takes fragments, drivers allow any MTU, now or later.
	// Linux knows the flag from 5.18.
	description := &ebpf.ProgramSpec{
		Name: "weir", Type: ebpf.XDP, AttachType: ebpf.AttachXDP, Flags: unix.BPF_F_XDP_HAS_FRAGS, Instructions: p.assemble(steering, multiBuffer),
	}
	p.Program, err = ebpf.NewProgram(description)
	if errors.Is(err, unix.EINVAL) && !multiBuffer {
		description.Flags = 0
		p.Program, err = ebpf.NewProgram(description)
	}
	return p, err
}

func (p *program) divert(sockets []*socket) error {
	for queue, s := range sockets {
		if err := p.sockets.Put(uint32(queue), uint32(s.fd)); err != nil {
			return fmt.Errorf("steering queue %d to its socket: %w", queue, err)
		}
	}
	p.stranded()
	p.diverted = true
	return nil
}

func (p *program) release(queues int) (err error) {
	p.stranded()
	p.diverted = false
	for queue := range queues {
		if failed := p.sockets.Delete(uint32(queue)); !errors.Is(failed, unix.ENOENT) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// stranded counts the packets that went to Linux, which has no use for them, for
// want of a socket while the port was diverted.
func (p *program) stranded() uint64 {
	var total uint64
	if p.socketless.Lookup(uint32(0), &total) == nil {
		if p.diverted {
			p.counted += total - p.countFrom
		}
		p.countFrom = total
	}
	return p.counted
}

func (p *program) setLocal(l port.Local, longestFrame int) (err error) {
	wanted := map[localKey]bool{}
	for _, mac := range l.MACs {
		wanted[macKey(mac)] = true
	}
	// Packets for addresses past the limit are punted, by their local routes.
	for _, address := range l.Addresses[:min(len(l.Addresses), max(maxLocal-len(wanted), 0))] {
		wanted[address.As16()] = true
	}
	for key := range p.listed {
		if !wanted[key] {
			err = errors.Join(err, p.local.Delete(key))
		}
	}
	s := settings{LongestFrame: uint32(longestFrame)}
	for key := range wanted {
		s.Filter[key.hash()] = 1
		if !p.listed[key] {
			err = errors.Join(err, p.local.Put(key, uint8(1)))
		}
	}
	p.listed = wanted
	return errors.Join(err, p.settings.Put(uint32(0), &s))
}

func (p *program) close() error {
	return errors.Join(p.Close(), p.sockets.Close(), p.local.Close(), p.settings.Close(), p.socketless.Close())
}
