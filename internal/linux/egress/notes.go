package egress

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"

	"github.com/cilium/ebpf"
)

// What a port's entry program leaves in a packet's tc_index. Linux copies that field
// to fragments and segments, and unlike the mark or the priority no rule can use it.
const (
	fromLine   = 0x7f01
	shapedOnce = 0x7f02 // it came by the line, and has passed the download's bottleneck
	noted      = 0x8000 // the other bits number a note of its source
)

// A note is the start of a frame.Origin: the address, and its length.
const noteSize = 24

// Notes is what the programs on all of a router's ports share. The zero value is ready to use.
type Notes struct {
	// sources is a ring for each CPU, so a note lasts until that CPU has taken in
	// at least 512 more packets. Linux seldom holds a packet for more than a batch.
	sources  *ebpf.Map
	cursors  *ebpf.Map
	ringBits int32

	own    *ebpf.Map // the machine's addresses
	listed map[[16]byte]bool
	line   *ebpf.Map // the index of the line's interface
	// datagrams has the latest fragmented datagrams that came by the line for the machine.
	datagrams *ebpf.Map
	plans     *ebpf.Map // not 0 while there are subscribers
}

func (n *Notes) open() error {
	if n.sources != nil {
		return nil
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return err
	}
	const onDemand = 1 // BPF_F_NO_PREALLOC
	n.ringBits, n.listed = int32(max(15-bits.Len(uint(cpus-1)), 9)), map[[16]byte]bool{}
	err = makeMaps(map[**ebpf.Map]*ebpf.MapSpec{
		&n.sources:   {Name: "weir_sources", Type: ebpf.Array, KeySize: 4, ValueSize: noteSize, MaxEntries: noted},
		&n.cursors:   {Name: "weir_cursors", Type: ebpf.PerCPUArray, KeySize: 4, ValueSize: 4, MaxEntries: 1},
		&n.own:       {Name: "weir_own", Type: ebpf.Hash, KeySize: 16, ValueSize: 1, MaxEntries: 1 << 14, Flags: onDemand},
		&n.line:      {Name: "weir_line", Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1},
		&n.plans:     {Name: "weir_plans", Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1},
		&n.datagrams: {Name: "weir_datagrams", Type: ebpf.LRUHash, KeySize: 8, ValueSize: 1, MaxEntries: 4096},
	})
	if err != nil {
		return errors.Join(err, n.Close())
	}
	return nil
}

func makeMaps(all map[**ebpf.Map]*ebpf.MapSpec) (err error) {
	for to, description := range all {
		if *to, err = ebpf.NewMap(description); err != nil {
			return err
		}
	}
	return nil
}

// SetPlans says whether there are subscribers. A packet that was taken for the machine's, and
// then leaves by a port, must then pass the download again. Otherwise a subscriber behind NAT
// could escape its plan by using the port of one of the machine's UDP sockets.
func (n *Notes) SetPlans(subscribers bool) error {
	if n.plans == nil {
		return nil
	}
	return n.plans.Put(uint32(0), map[bool]uint32{true: 1}[subscribers])
}

// SetOwn says which addresses are the machine's.
func (n *Notes) SetOwn(addresses []netip.Addr) error {
	if n.own == nil {
		return nil
	}
	wanted := map[[16]byte]bool{}
	for _, a := range addresses {
		wanted[a.As16()] = true
	}
	for a := range n.listed {
		if !wanted[a] {
			if err := n.own.Delete(a); err != nil {
				return err
			}
			delete(n.listed, a)
		}
	}
	for a := range wanted {
		if !n.listed[a] && len(n.listed) < int(n.own.MaxEntries()) { // the others are taken for other hosts', which loses nothing
			if err := n.own.Put(a, uint8(1)); err != nil {
				return fmt.Errorf("listing the machine's addresses: %w", err)
			}
			n.listed[a] = true
		}
	}
	return nil
}

// Close frees the notes. They can be used again.
func (n *Notes) Close() error {
	err := errors.Join(n.sources.Close(), n.cursors.Close(), n.own.Close(), n.line.Close(), n.plans.Close(), n.datagrams.Close())
	*n = Notes{}
	return err
}
