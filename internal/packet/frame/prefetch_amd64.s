//go:build !purego

#include "textflag.h"

// func prefetch(base unsafe.Pointer, frames []Frame)
TEXT ·prefetch(SB), NOSPLIT, $0-32
	MOVQ  base+0(FP), DX
	MOVQ  frames_base+8(FP), SI
	MOVQ  frames_len+16(FP), CX
	TESTQ CX, CX
	JZ    done

next:
	MOVQ (SI), AX
	SHRQ $24, AX

	// PREFETCHW (DX)(AX*1), which the assembler does not know.
	BYTE $0x0f; BYTE $0x0d; BYTE $0x0c; BYTE $0x02
	ADDQ $8, SI
	DECQ CX
	JNZ  next

done:
	RET
