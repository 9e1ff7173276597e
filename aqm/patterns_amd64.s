//go:build !purego

#include "textflag.h"

// Vector forms of patternsGo, which explains the method. A 64-bit lane holds
// one generator. Neither kernel has a jump.

DATA one<>+0(SB)/8, $1
GLOBL one<>(SB), RODATA|NOPTR, $8
DATA onePacket<>+0(SB)/8, $0x10000
GLOBL onePacket<>(SB), RODATA|NOPTR, $8
DATA maxGap<>+0(SB)/8, $0x40000000
GLOBL maxGap<>(SB), RODATA|NOPTR, $8
DATA multiplier<>+0(SB)/8, $4294883355
GLOBL multiplier<>(SB), RODATA|NOPTR, $8

// A byte shuffle that takes the low 16 bits of lanes 0 and 1 to words 0 and 1
// of their half, and those of lanes 2 and 3 to words 2 and 3 of theirs.
DATA gather<>+0(SB)/8, $0x8080808009080100
DATA gather<>+8(SB)/8, $0x8080808080808080
DATA gather<>+16(SB)/8, $0x0908010080808080
DATA gather<>+24(SB)/8, $0x8080808080808080
GLOBL gather<>(SB), RODATA|NOPTR, $32

// WINDOWS takes the gaps in Y0 and wait in Y3, and leaves least in Y1, width
// in Y0 and ones in Y14.
#define WINDOWS \
	VPBROADCASTQ one<>(SB), Y14;      \
	VPBROADCASTQ maxGap<>(SB), Y1;    \
	VPBROADCASTQ onePacket<>(SB), Y4; \
	VPCMPGTQ     Y1, Y0, Y2;          \
	VPBLENDVB    Y2, Y1, Y0, Y0;      \
	VPSUBQ       Y14, Y0, Y1;         \
	VPSRLQ       $16, Y1, Y1;         \
	VPAND        Y3, Y1, Y1;          \
	VPAND        Y3, Y0, Y2;          \
	VPSUBQ       Y4, Y0, Y0;          \
	VPADDQ       Y2, Y0, Y0;          \
	VPSLLQ       $16, Y1, Y2;         \
	VPSUBQ       Y2, Y0, Y0;          \
	VPADDQ       Y14, Y1, Y1

// DRAW steps the generators in state, moves at on by one gap, and sets that bit.
#define DRAW(XOR, OR, state, at, bits, t, width, least, mult, ones) \
	VPSRLQ   $32, state, t;      \
	VPMULUDQ mult, state, state; \
	VPADDQ   t, state, state;    \
	VPSRLQ   $32, state, t;      \
	XOR      state, t, t;        \
	VPMULUDQ width, t, t;        \
	VPSRLQ   $48, t, t;          \
	VPADDQ   least, t, t;        \
	VPADDQ   t, at, at;          \
	VPSLLVQ  at, ones, t;        \
	OR       t, bits, bits

// MERGE takes the first gaps' end in Y6 and bits in Y7 and the later gaps' bits
// in Y10, and leaves the four patterns in the low lane of X0.
#define MERGE \
	VPSLLVQ      Y6, Y10, Y10;          \
	VPOR         Y14, Y7, Y7;           \
	VPOR         Y10, Y7, Y7;           \
	VPSHUFB      gather<>(SB), Y7, Y7;  \
	VEXTRACTI128 $1, Y7, X0;            \
	VPOR         X7, X0, X0

#define DRAW256 \
	DRAW(VPXOR, VPOR, Y5, Y6, Y7, Y2, Y0, Y1, Y13, Y14); \
	DRAW(VPXOR, VPOR, Y8, Y9, Y10, Y3, Y0, Y1, Y13, Y14)

#define DRAW512 DRAW(VPXORQ, VPORQ, Z5, Z6, Z7, Z2, Z0, Z1, Z13, Z14)

// The gaps are loaded one by one: a wide load of four fresh narrow stores
// would wait for them to reach the cache.
#define GATHER(a, b, c, d) \
	VPBROADCASTQ a, Y0;             \
	VPBROADCASTQ b, Y1;             \
	VPBROADCASTQ c, Y2;             \
	VPBROADCASTQ d, Y4;             \
	VPBLENDD     $0x0c, Y1, Y0, Y0; \
	VPBLENDD     $0xc0, Y4, Y2, Y2; \
	VPBLENDD     $0xf0, Y2, Y0, Y0

// func patternsAVX2(l *lanes, gap0, gap1, gap2, gap3, wait int64) uint64
TEXT ·patternsAVX2(SB), NOSPLIT, $0-56
	MOVQ         l+0(FP), AX
	GATHER(gap0+8(FP), gap1+16(FP), gap2+24(FP), gap3+32(FP))
	VPBROADCASTQ wait+40(FP), Y3
	WINDOWS
	VPBROADCASTQ multiplier<>(SB), Y13
	VMOVDQU      (AX), Y5
	VMOVDQU      32(AX), Y8
	VPXOR        X6, X6, X6
	VPXOR        X7, X7, X7
	VPXOR        X9, X9, X9
	VPXOR        X10, X10, X10
	DRAW256
	DRAW256
	DRAW256
	DRAW256
	DRAW256
	DRAW256
	DRAW256
	DRAW256
	VMOVDQU      Y5, (AX)
	VMOVDQU      Y8, 32(AX)
	MERGE
	VMOVQ        X0, ret+48(FP)
	VZEROUPPER
	RET

// func patternsAVX512(l *lanes, gap0, gap1, gap2, gap3, wait int64) uint64
TEXT ·patternsAVX512(SB), NOSPLIT, $0-56
	MOVQ          l+0(FP), AX
	GATHER(gap0+8(FP), gap1+16(FP), gap2+24(FP), gap3+32(FP))
	VPBROADCASTQ  wait+40(FP), Y3
	WINDOWS
	VINSERTI64X4  $1, Y0, Z0, Z0
	VINSERTI64X4  $1, Y1, Z1, Z1
	VPBROADCASTQ  one<>(SB), Z14
	VPBROADCASTQ  multiplier<>(SB), Z13
	VMOVDQU64     (AX), Z5
	VPXOR         X6, X6, X6
	VPXOR         X7, X7, X7
	DRAW512
	DRAW512
	DRAW512
	DRAW512
	DRAW512
	DRAW512
	DRAW512
	DRAW512
	VMOVDQU64     Z5, (AX)
	VEXTRACTI64X4 $1, Z7, Y10
	MERGE
	VMOVQ         X0, ret+48(FP)
	VZEROUPPER
	RET
