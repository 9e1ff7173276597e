package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/attr"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// vector is eight 32-bit lanes. Each function here returns a new one.
type vector = reg.VecVirtual

// binary applies an instruction, which Go's assembler writes with its operands reversed.
func binary[F func(b, a, result operand.Op) | func(...operand.Op)](instruction F, a vector, b operand.Op) vector {
	result := c.YMM()
	switch emit := any(instruction).(type) {
	case func(b, a, result operand.Op):
		emit(b, a, result)
	case func(...operand.Op):
		emit(b, a, result)
	}
	return result
}

func and(a vector, b operand.Op) vector      { return binary(c.VPAND, a, b) }
func or(a vector, b operand.Op) vector       { return binary(c.VPOR, a, b) }
func xor(a vector, b operand.Op) vector      { return binary(c.VPXOR, a, b) }
func add(a vector, b operand.Op) vector      { return binary(c.VPADDD, a, b) }
func subtract(a vector, b operand.Op) vector { return binary(c.VPSUBD, a, b) }
func equal(a vector, b operand.Op) vector    { return binary(c.VPCMPEQD, a, b) }
func greater(a vector, b operand.Op) vector  { return binary(c.VPCMPGTD, a, b) }
func left(a vector, bits int) vector         { return binary(c.VPSLLD, a, operand.U8(bits)) }
func right(a vector, bits int) vector        { return binary(c.VPSRLD, a, operand.U8(bits)) }

func load(from operand.Mem) vector {
	v := c.YMM()
	c.VMOVDQU(from, v)
	return v
}

func broadcast(from operand.Mem) vector {
	v := c.YMM()
	c.VPBROADCASTD(from, v)
	return v
}

func broadcastParameter(name string) vector {
	v := load(all(0)) // or avo takes the top half to be in use from the start
	c.VMOVD(c.Load(c.Param(name), c.GP32()), v.AsX())
	c.VPBROADCASTD(v.AsX(), v)
	return v
}

// topByteOutside sets the sign of the lanes whose top byte is not from 1 to most.
// Adding 127 makes 1 the least signed byte.
func topByteOutside(a vector, most uint32) vector {
	return binary(c.VPCMPGTB, add(a, all(127<<24)), all((most+127)<<24))
}

// zero stands for no byte in shuffle.
const zero = 0x80

// shuffle makes each lane of these bytes of itself, lowest first.
func shuffle(a vector, b0, b1, b2, b3 uint32) vector {
	order := b0 | b1<<8 | b2<<16 | b3<<24
	return binary(c.VPSHUFB, a, constant(fmt.Sprintf("order_%08x", order), order, 0x04040404))
}

// all returns a constant with the same value in each lane.
func all(value uint32) operand.Mem { return constant(fmt.Sprintf("all_%x", value), value, 0) }

var constants = map[string]operand.Mem{}

// constant defines a vector whose halves both have first, first+step and so on.
func constant(name string, first, step uint32) operand.Mem {
	if _, ok := constants[name]; !ok {
		constants[name] = c.StaticGlobal(name)
		c.DataAttributes(attr.RODATA | attr.NOPTR)
		for pair := range uint32(4) {
			low := first + pair%2*2*step
			c.AppendDatum(operand.U64(uint64(low+step)<<32 | uint64(low)))
		}
	}
	return constants[name]
}

// transpose returns the four words at an offset, with a lane for each header.
func transpose(heads [8]operand.Mem, offset int) []vector {
	var rows [4]vector
	for i := range rows {
		rows[i] = c.YMM()
		c.VBROADCASTI128(heads[i].Offset(offset), rows[i])
		c.VINSERTI128(operand.U8(1), heads[i+4].Offset(offset), rows[i], rows[i])
	}
	low01, high01 := binary(c.VPUNPCKLDQ, rows[0], rows[1]), binary(c.VPUNPCKHDQ, rows[0], rows[1])
	low23, high23 := binary(c.VPUNPCKLDQ, rows[2], rows[3]), binary(c.VPUNPCKHDQ, rows[2], rows[3])
	return []vector{
		binary(c.VPUNPCKLQDQ, low01, low23), binary(c.VPUNPCKHQDQ, low01, low23),
		binary(c.VPUNPCKLQDQ, high01, high23), binary(c.VPUNPCKHQDQ, high01, high23),
	}
}

// blend takes the lanes of a where mask has ones, and those of b elsewhere.
func blend(mask, a, b vector) vector {
	v := c.YMM()
	c.VPBLENDVB(mask, a, b, v)
	return v
}

// halves loads the low halves, 0, or the high halves, 1, of eight 64-bit words.
func halves(words operand.Mem, half int) vector {
	v := load(words)
	c.VSHUFPS(operand.U8(0b10_00_10_00+half*0b01_01_01_01), words.Offset(32), v, v)
	c.VPERMQ(operand.U8(0b11_01_10_00), v, v)
	return v
}

// interleave stores eight 64-bit words, given their halves.
func interleave(low, high vector, words operand.Mem) {
	first, second := binary(c.VPUNPCKLDQ, low, high), binary(c.VPUNPCKHDQ, low, high)
	c.VMOVDQU(first.AsX(), words)
	c.VMOVDQU(second.AsX(), words.Offset(16))
	c.VEXTRACTI128(operand.U8(1), first, words.Offset(32))
	c.VEXTRACTI128(operand.U8(1), second, words.Offset(48))
}
