package main

import "github.com/mmcloughlin/avo/operand"

// fill writes the benchmarks' fillAVX2.
func fill() {
	const flows, headSize = 4096, 64
	function("fillAVX2", "func(memory struct{ start *byte }, batch *uint64, n int, heads *byte, next uint)")
	memory := c.Load(c.Param("memory").Field("start"), c.GP64())
	batch, n, heads, next := parameter("batch"), parameter("n"), parameter("heads"), parameter("next")
	c.SHLQ(operand.U8(6), next)

	c.Label("next")
	offset, length := c.GP64(), c.GP64()
	from, to := operand.Mem{Base: heads, Index: next, Scale: 1}, operand.Mem{Base: memory, Index: offset, Scale: 1}
	c.ANDQ(operand.U32(flows*headSize-1), next)
	c.MOVQ(operand.Mem{Base: batch}, offset)
	c.SHRQ(operand.U8(24), offset)
	c.VMOVDQU(load(from), to)
	c.VMOVDQU(load(from.Offset(32)), to.Offset(32))
	c.MOVWQZX(from.Offset(headSize-2), length)
	c.SHLQ(operand.U8(24), offset)
	c.ORQ(length, offset)
	c.MOVQ(offset, operand.Mem{Base: batch})
	c.ADDQ(operand.U8(headSize), next)
	c.ADDQ(operand.U8(8), batch)
	c.DECQ(n)
	c.JNE(operand.LabelRef("next"))
	c.VZEROUPPER()
	c.RET()
}
