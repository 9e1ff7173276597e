package egress

import (
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// This file holds the pieces that the programs are made of.

// Registers that last through calls.
const (
	skb    = asm.R6
	tap    = asm.R7
	offset = asm.R8 // of the header that is being read
	saved  = asm.R9
)

// Fields of struct __sk_buff.
const skbLen, skbPriority, skbEnteredBy, skbInterface, skbTCIndex, skbHash = 0, 32, 36, 40, 44, 68

// Places on the stack.
const keyAt, fieldAt, addressAt, tupleAt, labelAt, datagramAt = -4, -8, -24, -64, -96, -104

// Verdicts of a tc program.
const (
	actionNext   = -1 // TC_ACT_UNSPEC, and TCX_NEXT
	actionStolen = 4  // TC_ACT_STOLEN
)

type code = asm.Instructions

// at names the start of some code.
func at(symbol string, c ...code) code {
	all := slices.Concat(c...)
	all[0] = all[0].WithSymbol(symbol)
	return all
}

func stackAddress(to asm.Register, place int32) code {
	return code{asm.Mov.Reg(to, asm.RFP), asm.Add.Imm(to, place)}
}

// lookUp puts the value for the key at a place in R0, or jumps to missing.
func lookUp(m *ebpf.Map, place int32, missing string) code {
	return slices.Concat(stackAddress(asm.R2, place), code{asm.LoadMapPtr(asm.R1, m.FD()), asm.FnMapLookupElem.Call(), asm.JEq.Imm(asm.R0, 0, missing)})
}

// loadTo copies bytes from offset+from in the packet to where R3 points, or jumps to short.
func loadTo(from, size int32, short string) code {
	return code{
		asm.Mov.Reg(asm.R1, skb), asm.Mov.Reg(asm.R2, offset), asm.Add.Imm(asm.R2, from), asm.Mov.Imm(asm.R4, size),
		asm.FnSkbLoadBytes.Call(), asm.JNE.Imm(asm.R0, 0, short),
	}
}

// load is loadTo for a place on the stack.
func load(place, from, size int32, short string) code {
	return slices.Concat(stackAddress(asm.R3, place), loadTo(from, size, short))
}

// store copies bytes from a place on the stack to the packet.
func store(place, to, size int32) code {
	return append(stackAddress(asm.R3, place), asm.Mov.Reg(asm.R1, skb), asm.Mov.Imm(asm.R2, to), asm.Mov.Imm(asm.R4, size), asm.Mov.Imm(asm.R5, 0), asm.FnSkbStoreBytes.Call())
}

// field puts the byte, or the two bytes in network order, at offset+from in R0.
func field(from int32, size asm.Size, short string) code {
	c := append(load(fieldAt, from, int32(size.Sizeof()), short), asm.LoadMem(asm.R0, asm.RFP, fieldAt, size))
	if size == asm.Half {
		c = append(c, asm.HostTo(asm.BE, asm.R0, asm.Half))
	}
	return c
}

// family is the layout of an IP header.
type family struct {
	name                              string
	protocolAt, sourceAt, addressSize int32
	icmp, echoRequest                 int32
}

var ipv4, ipv6 = family{"ipv4", 9, 12, 4, unix.IPPROTO_ICMP, 8}, family{"ipv6", 6, 8, 16, unix.IPPROTO_ICMPV6, 128}

// findIP sets offset to the IP header behind any VLAN tags and PPPoE, and runs a
// family's code, which must end in a jump. For another protocol it goes on after
// them all, with the EtherType in R0.
func findIP(short string, each func(family) code) code {
	const etherTypeAt, tagSize, pppoeSize, pppIPv4, pppIPv6 = 12, 4, 8, 0x21, 0x57
	c := code{asm.Mov.Imm(offset, etherTypeAt+2)}
	for _, tag := range []string{"outer tag", "inner tag"} {
		c = slices.Concat(c, field(-2, asm.Half, short), code{
			asm.JEq.Imm(asm.R0, unix.ETH_P_8021Q, tag), asm.JNE.Imm(asm.R0, unix.ETH_P_8021AD, "untagged"), asm.Add.Imm(offset, tagSize).WithSymbol(tag),
		})
	}
	return slices.Concat(c, field(-2, asm.Half, short),
		at("untagged", code{
			asm.JEq.Imm(asm.R0, unix.ETH_P_IP, ipv4.name), asm.JEq.Imm(asm.R0, unix.ETH_P_IPV6, ipv6.name),
			asm.JNE.Imm(asm.R0, unix.ETH_P_PPP_SES, "not IP"), asm.Add.Imm(offset, pppoeSize),
		}),
		field(-2, asm.Half, short), code{asm.JEq.Imm(asm.R0, pppIPv6, ipv6.name), asm.JNE.Imm(asm.R0, pppIPv4, "not IP")},
		at(ipv4.name, each(ipv4)), at(ipv6.name, each(ipv6)), at("not IP", code{asm.Mov.Reg(asm.R0, asm.R0)}))
}

// toTransport puts the protocol in saved, and moves offset from the IP header to the next.
// For a fragment it puts the datagram's ID and the end of its source at datagramAt, and
// unless it is the first fragment jumps to later.
func (f family) toTransport(short, later string) code {
	const idAt, flagsAt, ipv6Size, fragmentHeaderSize = 4, 6, 40, 8
	done, source := "transport "+f.name, f.sourceAt+f.addressSize-4
	protocol := func(at int32) code { return append(field(at, asm.Byte, short), asm.Mov.Reg(saved, asm.R0)) }
	ifLater := func(at, mask int32) code {
		return append(field(at, asm.Half, short), asm.And.Imm(asm.R0, mask), asm.JNE.Imm(asm.R0, 0, later))
	}
	if f == ipv6 {
		return slices.Concat(protocol(f.protocolAt), code{asm.JNE.Imm(saved, unix.IPPROTO_FRAGMENT, done)},
			load(datagramAt, ipv6Size+idAt, 4, short), load(datagramAt+4, source, 4, short), ifLater(ipv6Size+2, 0xfff8),
			protocol(ipv6Size), code{asm.Add.Imm(offset, fragmentHeaderSize), asm.Add.Imm(offset, ipv6Size).WithSymbol(done)})
	}
	return slices.Concat(protocol(f.protocolAt), field(flagsAt, asm.Half, short), code{asm.And.Imm(asm.R0, 0x3fff), asm.JEq.Imm(asm.R0, 0, done)},
		load(datagramAt, idAt, 2, short), load(datagramAt+4, source, 4, short), ifLater(flagsAt, 0x1fff),
		at(done, field(0, asm.Byte, short)), code{asm.And.Imm(asm.R0, 15), asm.LSh.Imm(asm.R0, 2), asm.Add.Reg(offset, asm.R0)})
}

// forThisMachine goes on if the destination is one of own, and otherwise jumps to other.
func (f family) forThisMachine(own *ebpf.Map, other string) code {
	return slices.Concat(
		code{ // an IPv4 address is listed as ::ffff:a.b.c.d
			asm.StoreImm(asm.RFP, addressAt, 0, asm.Word), asm.StoreImm(asm.RFP, addressAt+4, 0, asm.Word),
			asm.StoreImm(asm.RFP, addressAt+8, 0, asm.Half), asm.StoreImm(asm.RFP, addressAt+10, 0xffff, asm.Half),
		},
		load(addressAt+16-f.addressSize, f.sourceAt+f.addressSize, f.addressSize, other), lookUp(own, addressAt, other))
}

func storeTCIndex(value int32) code {
	return code{asm.Mov.Imm(asm.R1, value), asm.StoreMem(skb, skbTCIndex, asm.R1, asm.Word)}
}
