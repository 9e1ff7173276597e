package main

import (
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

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

// descend writes descendBMI2.
func descend() {
	function("descendBMI2", "func(tbl24, lines, keys, entries *byte, n int)")
	tbl24, lines, keys, entries, i := parameter("tbl24"), parameter("lines"), parameter("keys"), parameter("entries"), parameter("n")
	entry, below := operand.Mem{Base: entries, Index: i, Scale: 4}, c.GP64()
	c.XORQ(below, below)

	// keep stores an entry. If it points to a node, its place joins the set for the level below, and
	// the node is prefetched, so that one level's misses overlap the next's.
	keep := func(found reg.GPVirtual) {
		isNode := c.GP64()
		c.MOVL(found.As32(), entry)
		c.MOVL(found.As32(), isNode.As32())
		c.SHRL(operand.U8(31), isNode.As32())
		c.IMULL(isNode.As32(), found.As32())
		c.SHLL(operand.U8(6), found.As32())
		c.PREFETCHT0(operand.Mem{Base: lines, Index: found, Scale: 1})
		c.SHLXQ(i, isNode, isNode)
		c.ORQ(isNode, below)
	}

	c.Label("root")
	found := c.GP64()
	c.DECQ(i)
	c.LEAQ(operand.Mem{Base: i, Index: i, Scale: 1}, found)
	c.MOVQ(operand.Mem{Base: keys, Index: found, Scale: 8}, found)
	c.SHRQ(operand.U8(64-24), found)
	c.MOVL(operand.Mem{Base: tbl24, Index: found, Scale: 4}, found.As32())
	keep(found)
	c.TESTQ(i, i)
	c.JNE(operand.LabelRef("root"))

	level, octets, set := c.GP64(), c.GP64(), c.GP64()
	c.MOVQ(operand.U32(3), level)
	c.Label("level")
	c.TESTQ(below, below)
	c.JEQ(operand.LabelRef("done"))
	c.MOVQ(below, set)
	c.XORQ(below, below)
	c.Comment("Key.octet")
	c.MOVQ(level, octets)
	c.XORQ(operand.U8(7), octets)
	c.ADDQ(keys, octets)
	c.INCQ(level)

	c.Label("next")
	node, octet, quarter := c.GP64(), c.GP64(), c.GP64()
	c.TZCNTQ(set, i)
	c.MOVL(entry, node.As32())
	c.SHLL(operand.U8(6), node.As32())
	c.ADDQ(lines, node)
	c.LEAQ(operand.Mem{Base: i, Index: i, Scale: 1}, octet)
	c.MOVBQZX(operand.Mem{Base: octets, Index: octet, Scale: 8}, octet)
	c.Comment("node.at")
	c.MOVQ(octet, quarter)
	c.SHRQ(operand.U8(6), quarter)
	c.SHRXQ(octet, field("node_ends", node).Idx(quarter, 8), octet)
	c.POPCNTQ(octet, octet)
	c.MOVBQZX(field("node_through", node).Idx(quarter, 1), quarter)
	c.SUBQ(octet, quarter)
	c.MOVL(field("node_entries", node).Idx(quarter, 4), node.As32())
	keep(node)
	c.BLSRQ(set, set)
	c.JNE(operand.LabelRef("next"))
	c.JMP(operand.LabelRef("level"))
	c.Label("done")
	c.RET()
}
