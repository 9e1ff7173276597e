//go:build !purego

#include "textflag.h"

// While the consumer holds the cache line of the tail index, the producer's stores
// wait in the store buffer. With 32-byte stores, more batches fit there.
//
// func copyForward(to, from, ahead *uint64, n int)
TEXT ·copyForward(SB), NOSPLIT, $0-32
	MOVQ to+0(FP), DI
	MOVQ from+8(FP), SI
	MOVQ ahead+16(FP), AX
	MOVQ n+24(FP), DX
	XORL CX, CX
	SUBQ $8, DX
	JCS  rest

	PCALIGN $64

line:
	// PREFETCHW (AX)(CX*1), which the assembler does not know.
	BYTE    $0x0f; BYTE $0x0d; BYTE $0x0c; BYTE $0x08
	VMOVDQU (SI)(CX*1), Y0
	VMOVDQU Y0, (DI)(CX*1)
	VMOVDQU 32(SI)(CX*1), Y0
	VMOVDQU Y0, 32(DI)(CX*1)
	ADDQ    $64, CX
	SUBQ    $8, DX
	JCC     line
	VZEROUPPER

rest:
	ADDQ $8, DX
	JEQ  done

word:
	MOVQ (SI)(CX*1), AX
	MOVQ AX, (DI)(CX*1)
	ADDQ $8, CX
	DECQ DX
	JNE  word

done:
	RET

// Loads are 16 bytes wide, since 32 measured half as fast between distant cores.
//
// func copyBackward(to, from *uint64, n int)
TEXT ·copyBackward(SB), NOSPLIT, $0-24
	MOVQ to+0(FP), DI
	MOVQ from+8(FP), SI
	MOVQ n+16(FP), CX
	SUBQ $2, CX
	JCS  rest

	PCALIGN $32

pair:
	MOVOU (SI)(CX*8), X0
	MOVOU X0, (DI)(CX*8)
	SUBQ  $2, CX
	JCC   pair

rest:
	ADDQ $2, CX
	JEQ  done
	MOVQ (SI), AX
	MOVQ AX, (DI)

done:
	RET
