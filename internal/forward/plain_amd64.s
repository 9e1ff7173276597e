//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// plain.go has these loops in Go, and the reasons for each step. In both, SI is
// the next frame, DI the end, and AX the frame's header.

// func check(p *plain, frames []frame.Frame) int
TEXT ·check(SB), NOSPLIT, $0-40
	MOVQ p+0(FP), AX
	MOVQ frames_base+8(FP), SI
	MOVQ frames_len+16(FP), DI
	LEAQ (SI)(DI*8), DI
	MOVQ plain_memory(AX), R8
	MOVQ plain_root(AX), R9
	MOVQ plain_own(AX), R10
	MOVQ plain_mac(AX), R11
	SHLQ $16, R11
	LEAQ ·oddOctet(SB), R12
	MOVQ $const_inverseOfOnes, R13
	MOVQ $const_mostMultiples, R14
	CMPQ SI, DI
	JEQ  done

	PCALIGN $32

next:
	MOVQ (SI), AX
	MOVL AX, R15
	SHRQ $24, AX
	ADDQ R8, AX

	MOVL       const_destination4(AX), BX
	MOVBLZX    BX, DX
	BSWAPL     BX
	SHRL       $8, BX
	PREFETCHT0 (R9)(BX*4)

	// The addresses.
	MOVQ    const_source4(AX), BX
	MOVBLZX BX, CX
	MOVBLZX (R12)(DX*1), DX
	ORB     (R12)(CX*1), DX
	IMUL3L  $const_ownMultiplier, BX, CX
	SHRL    $const_ownShift, CX
	ORB     (R10)(CX*1), DX
	JNE     done

	// The time to live and the checksum.
	MOVL  const_ttl4(AX), CX
	CMPB  CX, $1
	JLS   done
	ADDQ  14(AX), BX
	ADCQ  CX, BX
	ADCQ  $0, BX
	IMULQ R13, BX
	CMPQ  BX, R14
	JHI   done

	// The link header and the first byte.
	MOVQ (AX), BX
	SHLQ $16, BX
	CMPQ BX, R11
	JNE  done
	MOVL 12(AX), BX
	SHLL $8, BX
	CMPL BX, $const_plainStart
	JNE  done

	// The length, and the ports of a DHCP reply.
	MOVWLZX const_length4(AX), BX
	ROLW    $8, BX
	ADDL    $14, BX
	ANDL    $0xffffff, R15
	CMPL    BX, R15
	JHI     done
	CMPL    BX, $34
	JCS     done
	CMPL    const_ports4(AX), $0x44004300
	JEQ     done

	ADDQ $8, SI
	CMPQ SI, DI
	JNE  next

done:
	SUBQ frames_base+8(FP), SI
	SHRQ $3, SI
	MOVQ SI, ret+32(FP)
	RET

// func rewrite(p *plain, frames []frame.Frame, exit Exit) int
TEXT ·rewrite(SB), NOSPLIT, $0-48
	MOVQ    p+0(FP), AX
	MOVQ    frames_base+8(FP), SI
	MOVQ    frames_len+16(FP), DI
	LEAQ    (SI)(DI*8), DI
	MOVQ    plain_memory(AX), R8
	MOVQ    plain_root(AX), R9
	MOVQ    plain_targets(AX), R10
	MOVL    plain_fallback(AX), R11
	MOVWLZX exit+32(FP), R12
	MOVQ    $(const_known|const_used), R13
	CMPQ    SI, DI
	JEQ     done

	PCALIGN $32

next:
	MOVQ (SI), R15
	SHRQ $24, R15
	LEAQ (R8)(R15*1), AX

	// The route: BX becomes its target.
	MOVL    const_destination4(AX), BX
	BSWAPL  BX
	SHRL    $8, BX
	MOVL    (R9)(BX*4), BX
	TESTL   BX, BX
	JMI     done
	CMOVLEQ R11, BX
	ANDL    $(const_MaxTargets-1), BX
	MOVQ    (R10)(BX*8), BX

	MOVWLZX const_length4(AX), CX
	ROLW    $8, CX
	CMPL    CX, (Target_Only+Path_MTU)(BX)
	JHI     done
	CMPW    R12, (Target_Only+Path_Exit)(BX)
	JNE     done
	MOVQ    (Target_Only+Path_Gateway)(BX), DX
	MOVQ    Neighbour_state(DX), DX
	CMPQ    DX, R13
	JCS     done

	// The second store covers the state's flags; the third is the source's end.
	MOVQ DX, (AX)
	MOVQ (Target_Only+Path_Source)(BX), DX
	MOVW DX, 6(AX)
	SHRQ $16, DX
	MOVL DX, 8(AX)

	// One off the time to live and two on the checksum, less one unless it carries.
	MOVL const_ttl4(AX), DX
	CMPL DX, $0xfffe0000
	SBBL BX, BX
	ANDL $0x10000, BX
	ADDL $0x1ffff, DX
	SUBL BX, DX
	MOVL DX, const_ttl4(AX)

	SHLQ $24, R15
	LEAQ 14(R15)(CX*1), R15
	MOVQ R15, (SI)

	ADDQ $8, SI
	CMPQ SI, DI
	JNE  next

done:
	SUBQ frames_base+8(FP), SI
	SHRQ $3, SI
	MOVQ SI, ret+40(FP)
	RET
