package egress

import (
	"slices"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet/frame"
)

// This file holds the programs that see a packet as it enters Linux by a port.

// noteSources notes the source of each IP packet. One for the machine's own address
// is left alone: it may be a tunnel's, whose inner packet has another source.
func (p *program) noteSources() code {
	n := p.notes
	return slices.Concat(p.begin(), storeTCIndex(0),
		findIP("next", func(f family) code {
			return slices.Concat(f.forThisMachine(n.own, "note "+f.name), code{asm.Ja.Label("next")},
				// saved = (cpu << ringBits | ++cursor & ringMask) % noted;
				at("note "+f.name, lookUp(n.cursors, keyAt, "next")),
				code{
					asm.LoadMem(saved, asm.R0, 0, asm.Word), asm.Add.Imm(saved, 1), asm.And.Imm(saved, 1<<n.ringBits-1), asm.StoreMem(asm.R0, 0, saved, asm.Word),
					asm.FnGetSmpProcessorId.Call(), asm.LSh.Imm(asm.R0, n.ringBits), asm.Or.Reg(saved, asm.R0), asm.And.Imm(saved, noted-1),
					asm.StoreMem(asm.RFP, keyAt, saved, asm.Word),
				},
				lookUp(n.sources, keyAt, "next"),
				code{asm.StoreImm(asm.R0, originAddressLen, int64(f.addressSize), asm.Byte), asm.Mov.Reg(asm.R3, asm.R0)},
				loadTo(f.sourceAt, f.addressSize, "next"),
				code{asm.Or.Imm(saved, noted), asm.StoreMem(skb, skbTCIndex, saved, asm.Word), asm.Ja.Label("next")})
		}),
		next())
}

// groupBit is set in no valid source MAC.
const groupBit = 1

// noteLine notes that a packet came by the line. One for the machine itself will pass no
// port on its way out, so it is taken here. The router gives it back with groupBit set.
//
// NAT has not been undone yet, so the address does not show whose a packet is. It is the
// machine's if it is a ping, or for one of its TCP connections or UDP sockets, or a later
// fragment of such a packet. A TCP listener does not count, since its port may be forwarded.
func (p *program) noteLine() code {
	const thisNamespace, socketStateAt = -1, 72 // in struct bpf_sock
	return slices.Concat(p.begin(), storeTCIndex(fromLine),
		code{asm.Mov.Imm(offset, 0)}, field(sourceMACAt, asm.Byte, "next"),
		code{asm.Mov.Reg(asm.R1, asm.R0), asm.And.Imm(asm.R1, groupBit), asm.JEq.Imm(asm.R1, 0, "new"), asm.Xor.Imm(asm.R0, groupBit), asm.StoreMem(asm.RFP, fieldAt, asm.R0, asm.Byte)},
		store(fieldAt, sourceMACAt, 1), storeTCIndex(shapedOnce), code{asm.Ja.Label("next")},

		at("new", findIP("next", func(f family) code {
			both := 2 * f.addressSize
			return slices.Concat(f.forThisMachine(p.notes.own, "next"),
				load(tupleAt, f.sourceAt, both, "next"), f.toTransport("next", "later"), load(tupleAt+both, 0, 4, "next"),
				code{
					asm.JNE.Imm(saved, f.icmp, "ports "+f.name),
					asm.LoadMem(asm.R0, asm.RFP, int16(tupleAt+both), asm.Byte), asm.JEq.Imm(asm.R0, f.echoRequest, "own"), asm.Ja.Label("next"),
				},
				at("ports "+f.name, stackAddress(asm.R2, tupleAt)),
				code{
					asm.Mov.Reg(asm.R1, skb), asm.Mov.Imm(asm.R3, both+4), asm.Mov.Imm(asm.R4, thisNamespace), asm.Mov.Imm(asm.R5, 0),
					asm.JEq.Imm(saved, unix.IPPROTO_TCP, "TCP "+f.name), asm.JNE.Imm(saved, unix.IPPROTO_UDP, "next"),
					asm.FnSkLookupUdp.Call(), asm.Ja.Label("socket"),
					asm.FnSkcLookupTcp.Call().WithSymbol("TCP " + f.name), asm.Ja.Label("TCP socket"),
				})
		})),
		next(),

		at("later", lookUp(p.notes.datagrams, datagramAt, "next")), code{asm.Ja.Label("take")},
		at("TCP socket", code{asm.JEq.Imm(asm.R0, 0, "next"), asm.LoadMem(asm.R1, asm.R0, socketStateAt, asm.Word), asm.JNE.Imm(asm.R1, unix.BPF_TCP_LISTEN, "socket")}),
		code{asm.Mov.Reg(asm.R1, asm.R0), asm.FnSkRelease.Call(), asm.Ja.Label("next")},
		at("socket", code{asm.JEq.Imm(asm.R0, 0, "next"), asm.Mov.Reg(asm.R1, asm.R0), asm.FnSkRelease.Call()}),
		at("own", code{asm.LoadMem(asm.R0, asm.RFP, datagramAt, asm.DWord), asm.JEq.Imm(asm.R0, 0, "take")}),
		stackAddress(asm.R2, datagramAt), stackAddress(asm.R3, keyAt),
		code{asm.LoadMapPtr(asm.R1, p.notes.datagrams.FD()), asm.Mov.Imm(asm.R4, unix.BPF_ANY), asm.FnMapUpdateElem.Call()},
		at("take", code{setEntry(frame.Inbound)}), p.take(false, nil))
}
