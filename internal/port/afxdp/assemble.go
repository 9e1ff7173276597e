package afxdp

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf/asm"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/port"
)

const xdpPass = 2

// Offsets in struct xdp_md.
const contextData, contextDataEnd, contextQueue = 0, 4, 16

// Offsets in an untagged frame.
const (
	destinationMAC   = 0
	etherType        = 12
	ipv4Destination  = 30
	ipv6NextHeader   = 20
	ipv6Destination  = 38
	icmpv6Type       = 54
	solicitedAddress = 62
	arpTarget        = 38
)

// The registers that survive a call.
const (
	context = asm.R6
	data    = asm.R7
	dataEnd = asm.R8
)

// The two ways out.
const pass, redirect = "pass", "redirect"

// assembler writes the XDP program. Each method has its C above it.
type assembler struct {
	*program
	code asm.Instructions
}

func (p *program) assemble(steering port.Steering, multiBuffer bool) asm.Instructions {
	a := &assembler{program: p}
	a.emit(
		asm.Mov.Reg(context, asm.R1),
		asm.LoadMem(data, context, contextData, asm.Word),
		asm.LoadMem(dataEnd, context, contextDataEnd, asm.Word),
	)
	a.ifShorter(packet.EthernetSize, pass)
	switch steering {
	case port.Routed:
		a.passIfTooLong(multiBuffer)
		a.passIfMulticast()
		a.routed()
	case port.Bridged:
		a.passIfLocalMAC()
		a.bridged()
	case port.BridgeMember:
		a.passIfTooLong(multiBuffer)
		a.passIfMulticast()
		a.passIfLocalMAC()
	case port.Everything:
	}
	a.finish(steering == port.Bridged)
	return a.code
}

func (a *assembler) routed() {
	a.ifEtherType(packet.TypeIPv4, "ipv4")
	a.ifEtherType(packet.TypeIPv6, "ipv6")
	a.emit(asm.Ja.Label(pass))

	a.label("ipv6")
	a.passIfLocalIPv6(ipv6Destination)
	a.emit(asm.Ja.Label(redirect))

	a.label("ipv4")
	a.passIfLocalIPv4(ipv4Destination)
}

func (a *assembler) bridged() {
	const neighbourSolicitation = 135
	a.ifEtherType(packet.TypeARP, "arp")
	a.ifEtherType(packet.TypeIPv6, "ipv6")
	a.emit(asm.Ja.Label(redirect))

	a.label("ipv6")
	a.ifShorter(icmpv6Type+1, redirect)
	a.unlessByte(ipv6NextHeader, packet.ICMPv6, redirect)
	a.unlessByte(icmpv6Type, neighbourSolicitation, redirect)
	a.passIfLocalIPv6(solicitedAddress)
	a.emit(asm.Ja.Label(redirect))

	a.label("arp")
	a.passIfLocalIPv4(arpTarget)
}

func (a *assembler) emit(code ...asm.Instruction) { a.code = append(a.code, code...) }

// label names an instruction that does nothing of use.
func (a *assembler) label(name string) { a.emit(asm.Mov.Imm(asm.R0, 0).WithSymbol(name)) }

// if (data + length > data_end) goto target;
func (a *assembler) ifShorter(length int16, target string) {
	a.emit(
		asm.Mov.Reg(asm.R2, data),
		asm.Add.Imm(asm.R2, int32(length)),
		asm.JGT.Reg(asm.R2, dataEnd, target),
	)
}

// if (eth->h_proto == htons(value)) goto target;
func (a *assembler) ifEtherType(value uint16, target string) {
	onTheWire := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, value))
	a.emit(
		asm.LoadMem(asm.R2, data, etherType, asm.Half),
		asm.JEq.Imm(asm.R2, int32(onTheWire), target),
	)
}

// if (data[at] != value) goto target;
func (a *assembler) unlessByte(at int16, value int32, target string) {
	a.emit(
		asm.LoadMem(asm.R2, data, at, asm.Byte),
		asm.JNE.Imm(asm.R2, value, target),
	)
}

// if (eth->h_dest[0] & 1) goto pass;
func (a *assembler) passIfMulticast() {
	a.emit(
		asm.LoadMem(asm.R2, data, destinationMAC, asm.Byte),
		asm.JSet.Imm(asm.R2, 1, pass),
	)
}

// if (length > settings.longest_frame) goto pass;
//
// Such a packet was merged by GRO or left whole by GSO, and Linux cuts it up.
func (a *assembler) passIfTooLong(multiBuffer bool) {
	if multiBuffer {
		a.emit(
			asm.Mov.Reg(asm.R1, context),
			asm.FnXdpGetBuffLen.Call(),
			asm.LoadMapValue(asm.R1, a.settings.FD(), settingsLongestFrame),
			asm.LoadMem(asm.R1, asm.R1, 0, asm.Word),
			asm.JGT.Reg(asm.R0, asm.R1, pass),
		)
		return
	}
	const anyFrame = 1<<15 - 1 // bounds the offset for the verifier
	a.emit(
		asm.LoadMapValue(asm.R1, a.settings.FD(), settingsLongestFrame),
		asm.LoadMem(asm.R1, asm.R1, 0, asm.Word),
		asm.And.Imm(asm.R1, anyFrame),
		asm.Mov.Reg(asm.R2, data),
		asm.Add.Reg(asm.R2, asm.R1),
		asm.JLT.Reg(asm.R2, dataEnd, pass),
	)
}

func (a *assembler) passIfLocalMAC() {
	key := macKey(nil)
	a.passIfLocal(key[:10], destinationMAC)
}

func (a *assembler) passIfLocalIPv4(at int16) {
	key := netip.IPv4Unspecified().As16()
	a.passIfLocal(key[:12], at)
}

func (a *assembler) passIfLocalIPv6(at int16) { a.passIfLocal(nil, at) }

// passIfLocal looks up a localKey made of prefix and then the bytes from at:
//
//	if (settings.filter[hash(key)] && bpf_map_lookup_elem(&local, &key)) goto pass;
func (a *assembler) passIfLocal(prefix []byte, at int16) {
	const keySize = int16(len(localKey{}))
	notLocal, end := fmt.Sprint("not local at ", at), at+keySize-int16(len(prefix))
	a.ifShorter(end, notLocal)
	a.emit(
		// R2 = key[14] << 4 ^ key[15]
		asm.LoadMem(asm.R2, data, end-2, asm.Byte),
		asm.LSh.Imm(asm.R2, 4),
		asm.LoadMem(asm.R3, data, end-1, asm.Byte),
		asm.Xor.Reg(asm.R2, asm.R3),
		asm.And.Imm(asm.R2, filterSize-1),
		// if (!settings.filter[R2]) goto not_local;
		asm.LoadMapValue(asm.R1, a.settings.FD(), settingsFilter),
		asm.Add.Reg(asm.R1, asm.R2),
		asm.LoadMem(asm.R1, asm.R1, 0, asm.Byte),
		asm.JEq.Imm(asm.R1, 0, notLocal),
	)
	// The key is built on the stack, two bytes at a time, which is as far as a header is aligned.
	for i := int16(0); i < keySize; i += 2 {
		if int(i) < len(prefix) {
			a.emit(asm.StoreImm(asm.RFP, i-keySize, int64(binary.NativeEndian.Uint16(prefix[i:])), asm.Half))
			continue
		}
		a.emit(
			asm.LoadMem(asm.R2, data, end-keySize+i, asm.Half),
			asm.StoreMem(asm.RFP, i-keySize, asm.R2, asm.Half),
		)
	}
	a.emit(
		asm.LoadMapPtr(asm.R1, a.local.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, int32(-keySize)),
		asm.FnMapLookupElem.Call(),
		asm.JNE.Imm(asm.R0, 0, pass),
	)
	a.label(notLocal)
}

// finish writes the two ways out:
//
//	redirect:
//		action = bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS);
//		if (action != XDP_PASS) return action;
//		if (count) __sync_fetch_and_add(&socketless, 1);
//	pass:
//		return XDP_PASS;
func (a *assembler) finish(count bool) {
	a.emit(
		asm.LoadMapPtr(asm.R1, a.sockets.FD()).WithSymbol(redirect),
		asm.LoadMem(asm.R2, context, contextQueue, asm.Word),
		asm.Mov.Imm(asm.R3, xdpPass),
		asm.FnRedirectMap.Call(),
		asm.JNE.Imm(asm.R0, xdpPass, "return"),
	)
	if count {
		a.emit(
			asm.LoadMapValue(asm.R1, a.socketless.FD(), 0),
			asm.Mov.Imm(asm.R2, 1),
			asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		)
	}
	a.emit(
		asm.Mov.Imm(asm.R0, xdpPass).WithSymbol(pass),
		asm.Return().WithSymbol("return"),
	)
}
