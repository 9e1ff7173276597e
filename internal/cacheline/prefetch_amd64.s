//go:build !purego

#include "textflag.h"

// func prefetch(addresses *uintptr, n uint)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVQ addresses+0(FP), AX
	MOVQ n+8(FP), CX

next:
	MOVQ       (AX), DX
	PREFETCHT0 (DX)
	ADDQ       $8, AX
	DECQ       CX
	JNZ        next
	RET
