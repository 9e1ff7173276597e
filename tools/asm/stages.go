package main

import "github.com/mmcloughlin/avo/operand"

// findAdjacencies writes findAdjacenciesAMD64.
func findAdjacencies() {
	const maxGroups = 1 << 17
	function("findAdjacenciesAMD64", "func(v, groups *byte, end int) (all uint8)")
	v, groups, place, end := parameter("v"), parameter("groups"), c.GP64(), parameter("end")
	needs := c.GP32()
	c.XORL(needs, needs)
	c.XORQ(place, place)

	c.Label("step")
	for i := range 8 {
		group := c.GP64()
		c.MOVL(field("vector_routes", v).Idx(place, 4).Offset(4*i), group.As32())
		c.ANDL(operand.U32(maxGroups-1), group.As32())
		c.MOVQ(operand.Mem{Base: groups, Index: group, Scale: 8}, group)
		c.MOVQ(group, field("vector_adjacencies", v).Idx(place, 8).Offset(8*i))
		c.ORB(field("NextHopGroup_needs", group), needs.As8())
	}
	c.ADDQ(operand.U8(8), place)
	c.CMPQ(place, end)
	c.JLT(operand.LabelRef("step"))
	c.Store(needs.As8(), c.Return("all"))
	c.RET()
}

// hashFlows writes hashFlowsAVX2.
func hashFlows() {
	function("hashFlowsAVX2", "func(v, hashes *byte, n int, seed uint32)")
	s, hashes, n := step{v: parameter("v"), place: c.GP64()}, parameter("hashes"), parameter("n")
	seed := broadcastParameter("seed")
	c.XORQ(s.place, s.place)

	c.Label("step")
	multiplier := all(0x9e3779b1)
	hash := binary(c.VPMULLD, xor(seed, s.column("sources")), multiplier)
	for _, word := range []operand.Mem{s.column("destinations"), s.column("ports"), all(0)} {
		hash = binary(c.VPMULLD, xor(xor(hash, right(hash, 15)), word), multiplier)
	}
	c.Comment("Only TCP and UDP that is no fragment keeps its hash.")
	middles := field("headers_middles", s.v).Idx(s.place, 8)
	protocol := and(halves(middles, 1), all(0xff<<8))
	hash = and(hash, or(equal(protocol, all(6<<8)), equal(protocol, all(17<<8))))
	hash = and(hash, equal(and(halves(middles, 0), all(0xff3f<<16)), all(0)))
	c.VMOVDQU(hash, operand.Mem{Base: hashes, Index: s.place, Scale: 4})
	c.ADDQ(operand.U8(8), s.place)
	c.CMPQ(s.place, n)
	c.JLT(operand.LabelRef("step"))
	c.VZEROUPPER()
	c.RET()
}
