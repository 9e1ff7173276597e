package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// Offsets in a frame.
const (
	ip           = 14
	destination4 = 30
	ports4       = 34
	ports6       = 54
)

// step is the registers of one step, of eight frames.
type step struct {
	v, place, port, own reg.Register
	forPort, lengths    vector   // which frames are for the port, and how long all are
	start               vector   // the EtherType and the two bytes after it
	words               []vector // the IP header's
	ttl                 vector   // IPv4's word with the time to live, as it is to leave
}

// validate writes validateAVX2, whose twin says what is checked and why. Eight headers
// are transposed, so that each vector holds one word of all eight, and each check is then
// an instruction or two. Only the sign of a check's lane counts.
func validate() {
	function("validateAVX2", "func(v *byte, memory struct{ start *byte }, frames *uint64, start, end int, port, own *byte)")
	s := step{v: parameter("v"), place: reg.RCX, port: parameter("port"), own: parameter("own")}
	memory, frames := c.Load(c.Param("memory").Field("start"), c.GP64()), parameter("frames")
	c.Load(c.Param("start"), s.place)

	c.Label("step")
	c.Comment("The offsets of the headers.")
	var heads [8]operand.Mem
	for i := range heads {
		offset := c.GP64()
		c.MOVQ(operand.Mem{Base: frames, Disp: 8 * i}, offset)
		c.SHRQ(operand.U8(24), offset)
		heads[i] = operand.Mem{Base: memory, Index: offset, Scale: 1}
	}
	c.Comment("The link header.")
	link := transpose(heads, 0)
	macLow, macHigh := broadcast(field("Port_MAC", s.port)), broadcast(field("Port_MAC", s.port).Offset(4))
	s.forPort, s.start = and(equal(link[0], macLow), equal(and(link[1], all(0xffff)), macHigh)), link[3]
	c.Comment("The IP header.")
	s.words = append(transpose(heads, ip), transpose(heads, destination4)...)
	c.Comment("The frames' lengths.")
	s.lengths = and(halves(operand.Mem{Base: frames}, 0), all(1<<24-1))

	s.ipv4()
	s.ipv6()

	c.Label("next")
	c.ADDQ(operand.U8(8*8), frames)
	c.ADDQ(operand.U8(8), s.place)
	c.CMPQ(s.place, parameter("end"))
	c.JLT(operand.LabelRef("step"))
	c.VZEROUPPER()
	c.RET()
}

// ipv4 writes every column, and goes on to the next step if all eight are valid.
func (s *step) ipv4() {
	w := s.words
	c.Comment("IPv4: the checksum. The sum of the low halves is the whole sum less the high halves.")
	whole, high := w[0], right(w[0], 16)
	for _, word := range w[1:5] {
		whole, high = add(whole, word), add(high, right(word, 16))
	}
	sum := add(subtract(whole, left(high, 16)), high)
	good := equal(add(and(sum, all(0xffff)), right(sum, 16)), all(0xffff))
	good = and(and(good, s.forPort), equal(and(s.start, all(0xff_ff_ff)), all(0x45_00_08)))

	c.Comment("IPv4: the length, the time to live, and DHCP replies.")
	length := add(shuffle(w[0], 3, 2, zero, zero), all(ip))
	bad := or(greater(length, s.lengths), greater(load(all(ports4+4)), length))
	bad = or(bad, equal(and(w[2], all(0xfe)), all(0)))
	bad = or(bad, equal(w[5], all(68<<24|67<<8)))

	c.Comment("IPv4: the addresses.")
	source, destination := shuffle(w[3], 3, 2, 1, 0), shuffle(w[4], 3, 2, 1, 0)
	for _, address := range []vector{source, destination} {
		bad = or(bad, or(topByteOutside(address, 223), binary(c.VPCMPEQB, address, all(127<<24))))
	}
	bad = or(bad, s.mayBeOwn(source))
	valid := s.valid(good, bad, "Port_Forward4")

	c.Comment("IPv4: the columns. The checksum gains 1, and another from 0xfffe on.")
	carry := left(equal(right(w[2], 17), all(0x7fff)), 16)
	s.ttl = subtract(add(w[2], all(1<<16-1)), carry)
	interleave(w[1], s.ttl, field("headers_middles", s.v).Idx(s.place, 8))
	c.VMOVDQU(w[5], s.column("ports"))
	c.VMOVDQU(and(source, valid), s.column("sources"))
	c.VMOVDQU(and(destination, valid), s.column("destinations"))
	c.VMOVDQU(or(length, equal(valid, all(0))), s.column("lengths"))
	s.addToSet(valid, "ipv4")
	c.VTESTPS(all(1<<31), valid)
	c.JCS(operand.LabelRef("next"))
}

// mayBeOwn is addressFilter.mayHold.
func (s *step) mayBeOwn(address vector) (held vector) {
	hash := binary(c.VPMULLD, address, all(0x5bd1e995))
	for part := range 3 {
		word := binary(c.VPERMD, right(hash, 29-8*part), operand.Mem{Base: s.own, Disp: 32 * part})
		bit := binary(c.VPSLLVD, word, and(right(hash, 24-8*part), all(31)))
		if part > 0 {
			bit = and(bit, held)
		}
		held = bit
	}
	return held
}

// ipv6 writes over the lanes of valid IPv6 packets.
func (s *step) ipv6() {
	middle, source, destination := s.words[1], s.words[2], s.words[6]
	c.Comment("IPv6: the length, the next header, the hop limit and the addresses.")
	good := and(s.forPort, equal(and(s.start, all(0xf0_ff_ff)), all(0x60_dd_86)))
	length := add(shuffle(middle, 1, 0, zero, zero), all(ports6))
	bad := or(greater(length, s.lengths), greater(load(all(ports6+4)), length))
	bad = or(bad, equal(and(middle, all(0xff<<16)), all(0)))
	bad = or(bad, equal(and(middle, all(0xfe<<24)), all(0)))
	bad = or(bad, or(topByteOutside(left(source, 24), 0xfd), topByteOutside(left(destination, 24), 0xfd)))
	valid := s.valid(good, bad, "Port_Forward6")

	c.Comment("IPv6: the columns.")
	c.VMOVDQU(blend(valid, length, load(s.column("lengths"))), s.column("lengths"))
	interleave(subtract(middle, and(valid, all(1<<24))), blend(valid, source, s.ttl), field("headers_middles", s.v).Idx(s.place, 8))
	s.addToSet(valid, "ipv6")
}

// valid returns ones in the lanes that are good and not bad, if the port forwards the family.
func (s *step) valid(good, bad vector, forwards string) vector {
	valid, enabled := binary(c.VPANDN, bad, good), c.YMM()
	c.VPBROADCASTB(field(forwards, s.port), enabled)
	return binary(c.VPCMPGTD, load(all(0)), and(valid, left(enabled, 7)))
}

func (s *step) addToSet(valid vector, set string) {
	bits := c.GP64()
	c.VMOVMSKPS(valid, bits.As32())
	c.SHLQ(reg.CL, bits)
	c.ORQ(bits, field("headers_"+set, s.v))
}

func (s *step) column(name string) operand.Mem { return field("headers_"+name, s.v).Idx(s.place, 4) }
