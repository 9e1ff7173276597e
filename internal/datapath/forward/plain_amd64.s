//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// plain.go has these loops in Go, and the reasons for each step. In both, SI is
// the next frame and DI the end; R8 is the memory, R9 the root, R10 the plain
// and R12 oddOctet.

#define ENTER \
	MOVQ p+0(FP), R10;          \
	MOVQ frames_base+8(FP), SI; \
	MOVQ frames_len+16(FP), DI; \
	LEAQ (SI)(DI*8), DI;        \
	MOVQ plain_memory(R10), R8; \
	MOVQ plain_root(R10), R9;   \
	LEAQ ·oddOctet(SB), R12;    \
	CMPQ SI, DI;                \
	JEQ  done

// INDEX turns a destination in BX into its index in the root.
#define INDEX \
	BSWAPL BX;    \
	SHRL   $8, BX

// CHECK goes to done unless the frame is plain. It leaves the header in AX, the
// IP length in CX, the word of the time to live in R13, and the trimmed frame in R15.
#define CHECK \
	MOVQ    (SI), R15;                     \
	MOVQ    R15, AX;                       \
	SHRQ    $24, AX;                       \
	ADDQ    R8, AX;                        \
	MOVQ    const_source4(AX), BX;         \
	MOVBLZX const_destination4(AX), DX;    \
	MOVBLZX BX, CX;                        \
	MOVBLZX (R12)(DX*1), DX;               \
	ORB     (R12)(CX*1), DX;               \
	IMUL3L  $const_ownMultiplier, BX, CX;  \
	SHRL    $const_ownShift, CX;           \
	ADDQ    plain_own(R10), CX;            \
	ORB     (CX), DX;                      \
	JNE     done;                          \
	MOVL    const_ttl4(AX), R13;           \
	CMPB    R13, $1;                       \
	JLS     done;                          \
	ADDQ    14(AX), BX;                    \
	ADCQ    R13, BX;                       \
	ADCQ    $0, BX;                        \
	IMULQ   inverse<>(SB), BX;             \
	CMPQ    BX, most<>(SB);                \
	JHI     done;                          \
	MOVQ    (AX), BX;                      \
	XORQ    plain_mac(R10), BX;            \
	SHLQ    $16, BX;                       \
	JNE     done;                          \
	MOVL    12(AX), BX;                    \
	SHLL    $8, BX;                        \
	CMPL    BX, $const_plainStart;         \
	JNE     done;                          \
	CMPL    const_ports4(AX), $0x44004300; \
	JEQ     done;                          \
	MOVWLZX const_length4(AX), CX;         \
	ROLW    $8, CX;                        \
	CMPL    CX, $20;                       \
	JCS     done;                          \
	MOVL    R15, BX;                       \
	ANDL    $0xffffff, BX;                 \
	LEAL    14(CX), DX;                    \
	SUBL    DX, BX;                        \
	JCS     done;                          \
	SUBQ    BX, R15

DATA inverse<>+0(SB)/8, $const_inverseOfOnes
GLOBL inverse<>(SB), RODATA|NOPTR, $8
DATA most<>+0(SB)/8, $const_mostMultiples
GLOBL most<>(SB), RODATA|NOPTR, $8
DATA ready<>+0(SB)/8, $(const_known|const_used)
GLOBL ready<>(SB), RODATA|NOPTR, $8

// func countPlain(p *plain, frames []frame.Frame) int
TEXT ·countPlain(SB), NOSPLIT, $0-40
	ENTER

next:
	CHECK
	MOVL       const_destination4(AX), BX
	INDEX
	PREFETCHT0 const_tbl24At(R9)(BX*4)
	ADDQ       $8, SI
	CMPQ       SI, DI
	JNE        next

done:
	SUBQ frames_base+8(FP), SI
	SHRQ $3, SI
	MOVQ SI, ret+32(FP)
	RET

// FETCH prefetches the route of the frame at an address.
#define FETCH(frame) \
	MOVQ       frame, AX;                        \
	SHRQ       $24, AX;                          \
	MOVL       const_destination4(AX)(R8*1), BX; \
	INDEX;                                       \
	PREFETCHT0 const_tbl24CompactAt(R9)(BX*1)

// R14 is the next decision. While SI is below R11 there is a frame lookAhead further on.
//
// func forwardPlain(p *plain, frames []frame.Frame, decisions []Decision) int
TEXT ·forwardPlain(SB), NOSPLIT, $0-64
	ENTER
	MOVQ    decisions_base+32(FP), R14
	LEAQ    (-8*const_lookAhead)(DI), R11
	LEAQ    (8*const_lookAhead)(SI), DX
	CMPQ    DX, DI
	CMOVQHI DI, DX
	MOVQ    SI, CX

first:
	FETCH((CX))
	ADDQ $8, CX
	CMPQ CX, DX
	JNE  first
	CMPQ SI, R11
	JCC  next

	PCALIGN $64

ahead:
	FETCH((8*const_lookAhead)(SI))

next:
	CHECK

	// The route: BX becomes its group.
	MOVL    const_destination4(AX), BX
	INDEX
	MOVBLZX const_tbl24CompactAt(R9)(BX*1), DX
	CMPL    DX, $const_seeTbl24
	JEQ     entry

found:
	TESTL   DX, DX
	CMOVLEQ plain_fallback(R10), DX
	MOVQ    plain_groups(R10), BX
	MOVQ    (BX)(DX*8), BX

	CMPL CX, (NextHopGroup_Only+Adjacency_MTU)(BX)
	JHI  done
	MOVQ (NextHopGroup_Only+Adjacency_Gateway)(BX), DX
	MOVQ Neighbour_state(DX), DX
	CMPQ DX, ready<>(SB)
	JCS  done

	// The second store covers the state's flags; the third is the source's end.
	MOVQ    DX, (AX)
	MOVL    (NextHopGroup_Only+Adjacency_Source)(BX), DX
	MOVL    DX, 6(AX)
	MOVWLZX (NextHopGroup_Only+Adjacency_Source+4)(BX), DX
	MOVW    DX, 10(AX)

	// One off the time to live and two on the checksum, less one unless it carries.
	LEAL    0x1ffff(R13), DX
	LEAL    0xffff(R13), CX
	CMPL    R13, $0xfffe0000
	CMOVLCS CX, DX
	MOVL    DX, const_ttl4(AX)

	MOVQ    R15, (SI)
	MOVWLZX (NextHopGroup_Only+Adjacency_Decision)(BX), DX
	MOVW    DX, (R14)
	ADDQ    $2, R14
	ADDQ    $8, SI
	CMPQ    SI, R11
	JCS     ahead
	CMPQ    SI, DI
	JNE     next

done:
	SUBQ frames_base+8(FP), SI
	SHRQ $3, SI
	MOVQ SI, ret+56(FP)
	RET

entry:
	MOVL  const_tbl24At(R9)(BX*4), DX
	TESTL DX, DX
	JMI   done
	ANDL  $(const_MaxGroups-1), DX
	JMP   found
