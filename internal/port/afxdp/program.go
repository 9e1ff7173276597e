package afxdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
)

// Steering says which packets the XDP program leaves to the kernel. The rest go
// to the sockets.
type Steering int

const (
	// Routed leaves multicast, all that is not IP, and packets for the
	// addresses given to SetOwn.
	Routed Steering = iota
	// Bridged leaves frames for the port's own MAC, and ARP requests and
	// neighbour solicitations for the addresses given to SetOwn.
	Bridged
	// Everything leaves nothing.
	Everything
)

const (
	xdpPass = 2

	// Offsets in struct xdp_md.
	contextData, contextEnd, contextQueue = 0, 4, 16

	maxOwn  = 16384
	endings = 1 << 12
)

// ownKey is an IPv6 address, a mapped IPv4 address, or a MAC behind ten bytes
// of ones, where no unicast address lies.
type ownKey [16]byte

func macKey(mac net.HardwareAddr) (k ownKey) {
	copy(k[:], "\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff")
	copy(k[10:], mac)
	return k
}

// program is a port's XDP program and its maps.
type program struct {
	*ebpf.Program
	sockets, own *ebpf.Map
	// endings marks the last bytes of the own keys, so that most packets are
	// cleared by one load and need no hashing.
	endings *ebpf.Map
	listed  map[ownKey]bool
}

func loadProgram(steering Steering, queues, slotSize int) (_ *program, err error) {
	p := &program{listed: map[ownKey]bool{}}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("loading the XDP program: %w", err), p.close())
		}
	}()
	if p.sockets, err = ebpf.NewMap(&ebpf.MapSpec{Name: "weir_sockets", Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: uint32(queues)}); err != nil {
		return nil, err
	}
	if p.own, err = ebpf.NewMap(&ebpf.MapSpec{Name: "weir_own", Type: ebpf.Hash, KeySize: 16, ValueSize: 1, MaxEntries: maxOwn, Flags: unix.BPF_F_NO_PREALLOC}); err != nil {
		return nil, err
	}
	if p.endings, err = ebpf.NewMap(&ebpf.MapSpec{Name: "weir_endings", Type: ebpf.Array, KeySize: 4, ValueSize: endings, MaxEntries: 1}); err != nil {
		return nil, err
	}
	description := &ebpf.ProgramSpec{Name: "weir", Type: ebpf.XDP, AttachType: ebpf.AttachXDP, Instructions: p.assemble(steering, slotSize)}
	if slotSize > maxChunk {
		description.Flags = unix.BPF_F_XDP_HAS_FRAGS
	}
	p.Program, err = ebpf.NewProgram(description)
	return p, err
}

// assemble writes the program. R6 holds the context, R7 and R8 the packet's
// start and end, and the 16 bytes under the frame pointer a key.
func (p *program) assemble(steering Steering, slotSize int) (code asm.Instructions) {
	add := func(more ...asm.Instruction) { code = append(code, more...) }
	label := func(name string) { add(asm.Mov.Imm(asm.R0, 0).WithSymbol(name)) }
	need := func(length int32, otherwise string) {
		add(asm.Mov.Reg(asm.R2, asm.R7), asm.Add.Imm(asm.R2, length), asm.JGT.Reg(asm.R2, asm.R8, otherwise))
	}
	ifType := func(etherType uint16, then string) {
		wire := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))
		add(asm.LoadMem(asm.R2, asm.R7, 12, asm.Half), asm.JEq.Imm(asm.R2, int32(wire), then))
	}
	// passIfOwn looks up a key made of prefix and then bytes of the packet.
	passIfOwn := func(prefix []byte, at int16) {
		other, last := fmt.Sprint("not own at ", at), at+15-int16(len(prefix))
		add(asm.LoadMem(asm.R2, asm.R7, last-1, asm.Byte), asm.LSh.Imm(asm.R2, 4), asm.LoadMem(asm.R3, asm.R7, last, asm.Byte),
			asm.Xor.Reg(asm.R2, asm.R3), asm.And.Imm(asm.R2, endings-1),
			asm.LoadMapValue(asm.R1, p.endings.FD(), 0), asm.Add.Reg(asm.R1, asm.R2), asm.LoadMem(asm.R1, asm.R1, 0, asm.Byte), asm.JEq.Imm(asm.R1, 0, other))
		for i := int16(0); i < 16; i += 2 {
			if int(i) < len(prefix) {
				add(asm.StoreImm(asm.RFP, i-16, int64(binary.NativeEndian.Uint16(prefix[i:])), asm.Half))
			} else {
				add(asm.LoadMem(asm.R2, asm.R7, at+i-int16(len(prefix)), asm.Half), asm.StoreMem(asm.RFP, i-16, asm.R2, asm.Half))
			}
		}
		add(asm.LoadMapPtr(asm.R1, p.own.FD()), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, -16),
			asm.FnMapLookupElem.Call(), asm.JNE.Imm(asm.R0, 0, "pass"))
		label(other)
	}
	mapped, mac := netip.IPv4Unspecified().As16(), macKey(nil)

	add(asm.Mov.Reg(asm.R6, asm.R1), asm.LoadMem(asm.R7, asm.R6, contextData, asm.Word), asm.LoadMem(asm.R8, asm.R6, contextEnd, asm.Word))
	need(packet.EthernetSize, "pass")
	switch steering {
	case Routed:
		if slotSize <= maxChunk { // a packet that no frame holds comes of an MTU raised since the start
			add(asm.Mov.Reg(asm.R2, asm.R7), asm.Add.Imm(asm.R2, int32(slotSize-headroom)), asm.JLT.Reg(asm.R2, asm.R8, "pass"))
		}
		add(asm.LoadMem(asm.R2, asm.R7, 0, asm.Byte), asm.JSet.Imm(asm.R2, 1, "pass"))
		ifType(packet.TypeIPv4, "ipv4")
		ifType(packet.TypeIPv6, "ipv6")
		add(asm.Ja.Label("pass"))
		label("ipv6")
		need(54, "redirect")
		passIfOwn(nil, 38)
		add(asm.Ja.Label("redirect"))
		label("ipv4")
		need(34, "redirect")
		passIfOwn(mapped[:12], 30)
	case Bridged:
		const solicitation = 135
		passIfOwn(mac[:10], 0)
		ifType(packet.TypeARP, "arp")
		ifType(packet.TypeIPv6, "ipv6")
		add(asm.Ja.Label("redirect"))
		label("ipv6")
		need(78, "redirect")
		add(asm.LoadMem(asm.R2, asm.R7, 20, asm.Byte), asm.JNE.Imm(asm.R2, packet.ICMPv6, "redirect"),
			asm.LoadMem(asm.R2, asm.R7, 54, asm.Byte), asm.JNE.Imm(asm.R2, solicitation, "redirect"))
		passIfOwn(nil, 62)
		add(asm.Ja.Label("redirect"))
		label("arp")
		need(42, "redirect")
		passIfOwn(mapped[:12], 38)
	case Everything:
	}
	// Until a queue has its socket, the last argument leaves packets to the kernel.
	add(asm.LoadMapPtr(asm.R1, p.sockets.FD()).WithSymbol("redirect"), asm.LoadMem(asm.R2, asm.R6, contextQueue, asm.Word),
		asm.Mov.Imm(asm.R3, xdpPass), asm.FnRedirectMap.Call(), asm.Return(),
		asm.Mov.Imm(asm.R0, xdpPass).WithSymbol("pass"), asm.Return())
	return code
}

func (p *program) setOwn(mac net.HardwareAddr, addresses []netip.Addr) (err error) {
	wanted := map[ownKey]bool{macKey(mac): true}
	for _, address := range addresses[:min(len(addresses), maxOwn-1)] {
		wanted[address.As16()] = true
	}
	for key := range p.listed {
		if !wanted[key] {
			err = errors.Join(err, p.own.Delete(key))
		}
	}
	var marks [endings]byte
	for key := range wanted {
		marks[int(key[14])<<4^int(key[15])] = 1
		if !p.listed[key] {
			err = errors.Join(err, p.own.Put(key, uint8(1)))
		}
	}
	p.listed = wanted
	return errors.Join(err, p.endings.Put(uint32(0), marks[:]))
}

func (p *program) close() error {
	return errors.Join(p.Close(), p.sockets.Close(), p.own.Close(), p.endings.Close())
}
