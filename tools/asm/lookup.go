package main

import "github.com/mmcloughlin/avo/operand"

// readCompact writes readCompactAVX2. It uses no gather, which some processors do slowly.
func readCompact() {
	function("readCompactAVX2", "func(compact, addresses, values *byte, n int, defaultRoute uint32) (deeper bool)")
	compact, addresses, values, n := parameter("compact"), parameter("addresses"), parameter("values"), parameter("n")
	defaultRoute, seen, place := broadcastParameter("defaultRoute"), load(all(0)), c.GP64()
	c.XORQ(place, place)

	c.Label("step")
	entries := load(all(0))
	for i := range 8 {
		index := c.GP64()
		c.MOVL(operand.Mem{Base: addresses, Index: place, Scale: 4, Disp: 4 * i}, index.As32())
		c.SHRL(operand.U8(8), index.As32())
		c.VPINSRB(operand.U8(i), operand.Mem{Base: compact, Index: index, Scale: 1}, entries.AsX(), entries.AsX())
	}
	c.VPMOVZXBD(entries.AsX(), entries)
	c.VPOR(equal(entries, all(255)), seen, seen)
	c.VMOVDQU(or(entries, and(equal(entries, all(0)), defaultRoute)), operand.Mem{Base: values, Index: place, Scale: 4})
	c.ADDQ(operand.U8(8), place)
	c.CMPQ(place, n)
	c.JLT(operand.LabelRef("step"))

	deeper := c.GP8()
	c.VPTEST(seen, seen)
	c.SETNE(deeper)
	c.Store(deeper, c.Return("deeper"))
	c.VZEROUPPER()
	c.RET()
}

// descend writes descendAVX2.
func descend() {
	function("descendAVX2", "func(lines, entries, octets *byte) (more bool)")
	lines, entries, octets := parameter("lines"), parameter("entries"), parameter("octets")

	c.Comment("The set of entries whose top bit is set.")
	set := c.GP64()
	c.XORQ(set, set)
	for i := range 8 {
		bits := c.GP64()
		c.VMOVMSKPS(load(operand.Mem{Base: entries, Disp: 32 * i}), bits.As32())
		c.SHLQ(operand.U8(8*i), bits)
		c.ORQ(bits, set)
	}
	c.VZEROUPPER()
	more := c.GP8()
	c.TESTQ(set, set)
	c.SETNE(more)
	c.Store(more, c.Return("more"))
	c.JEQ(operand.LabelRef("done"))

	c.Label("next")
	i, node, octet, quarter, later, run := c.GP64(), c.GP64(), c.GP64(), c.GP64(), c.GP64(), c.GP64()
	entry := operand.Mem{Base: entries, Index: i, Scale: 4}
	c.TZCNTQ(set, i)
	c.MOVL(entry, node.As32())
	c.SHLL(operand.U8(6), node.As32())
	c.ADDQ(lines, node)
	c.LEAQ(operand.Mem{Base: i, Index: i, Scale: 1}, octet)
	c.MOVBQZX(operand.Mem{Base: octets, Index: octet, Scale: 8}, octet)
	c.Comment("node.at")
	c.MOVQ(octet, quarter)
	c.SHRQ(operand.U8(6), quarter)
	c.SHRXQ(octet, field("node_ends", node).Idx(quarter, 8), later)
	c.POPCNTQ(later, later)
	c.MOVBQZX(field("node_through", node).Idx(quarter, 1), run)
	c.SUBQ(later, run)
	found := c.GP32()
	c.MOVL(field("node_entries", node).Idx(run, 4), found)
	c.MOVL(found, entry)
	c.Comment("Prefetch the node below, or for a leaf the first, so that one level's misses overlap the next's.")
	below := c.GP64()
	c.MOVL(found, below.As32())
	c.SARL(operand.U8(31), found)
	c.ANDL(found, below.As32())
	c.SHLL(operand.U8(6), below.As32())
	c.PREFETCHT0(operand.Mem{Base: lines, Index: below, Scale: 1})
	c.BLSRQ(set, set)
	c.JNE(operand.LabelRef("next"))
	c.Label("done")
	c.RET()
}
