//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// judgeGo has this in Go, and project.go the reasons. Scalar code judges, since
// the count is serial and single loads beat a gather. The vector units meanwhile
// roll the dice for the next batch.
//
// SI moves through the forecast two quads at a time, and an argument g is 0 or 1.
// A quad is the size of its four places, or of its bars. DI is the table and CX its
// shift, and averages are relative to its base. DX is last, R8 resets, R9 a bit for
// each forced quad, R10 ect, R11 avg, R12 turn, and R14 the bends.

#define CONSTANT(name, value) \
	DATA name<>+0(SB)/8, $(value); \
	GLOBL name<>(SB), RODATA|NOPTR, $8

CONSTANT(multiplier, const_laneMultiplier)
CONSTANT(topBit, 1<<31)
CONSTANT(linear, const_linear)
CONSTANT(cubic, const_cubic)
CONSTANT(overOne, (1<<const_gapShift)+1)
CONSTANT(beforeCell, -1)
CONSTANT(pastCell, const_cells)

#define QUAD(g, field) (forecast_quads+(g)*quad__size+field)(SI)
#define PLACE(g, i) (forecast_dice+dice_places+g*quad__size+8*i)(SI)
#define BAR(g, i) (forecast_dice+dice_bars+g*quad__size+8*i)(SI)
#define LANES(g) (forecast_dice+dice_lanes+g*quad__size)(SI)

#define ENTER(V6, V7, V8, V9, V10) \
	MOVQ         f+0(FP), SI;                          \
	MOVQ         t+8(FP), DI;                          \
	MOVQ         used+16(FP), AX;                      \
	DECQ         AX;                                   \
	IMUL3Q       $quad__size, AX, AX;                  \
	ADDQ         SI, AX;                               \
	MOVQ         AX, final-24(SP);                     \
	LEAQ         forecast_bends(SI), R14;              \
	MOVQ         Table_shift(DI), CX;                  \
	MOVQ         Table_base(DI), BX;                   \
	MOVQ         Table_upper(DI), AX;                  \
	SUBQ         BX, AX;                               \
	MOVQ         AX, upper-8(SP);                      \
	MOVQ         Table_minTh(DI), AX;                  \
	SUBQ         BX, AX;                               \
	MOVQ         AX, minTh-16(SP);                     \
	IMUL3Q       $-const_lag, QUAD(0, quad_bend), R12; \
	MOVQ         R12, R11;                             \
	SUBQ         BX, R11;                              \
	ADDQ         avg+24(FP), R11;                      \
	MOVQ         last+40(FP), DX;                      \
	MOVQ         ect+48(FP), R10;                      \
	XORL         R8, R8;                               \
	XORL         R9, R9;                               \
	VPBROADCASTQ multiplier<>(SB), V6;                 \
	VPBROADCASTQ topBit<>(SB), V7;                     \
	VPBROADCASTQ cubic<>(SB), V8;                      \
	VPBROADCASTQ linear<>(SB), V9;                     \
	VPBROADCASTQ overOne<>(SB), V10;                   \
	VPXOR        X11, X11, X11

#define LEAVE \
	VZEROUPPER;                     \
	MOVQ   R8, resets+64(FP);       \
	SHRQ   $48, R9;                 \
	MOVQ   $0x1111111111111111, AX; \
	PDEPQ  AX, R9, R9;              \
	IMUL3Q $15, R9, R9;             \
	MOVQ   R9, forced+72(FP);       \
	MOVQ   DX, next+80(FP);         \
	RET

// FIND leaves the quad's average in R13 and its gap in AX. Read as unsigned, an
// average before the base is past the upper end too.
#define FIND(g) \
	MOVQ    QUAD(g, quad_bend), AX;    \
	MOVQ    distance+32(FP), R13;      \
	IMULQ   QUAD(g, quad_pull), R13;   \
	ADDQ    QUAD(g, quad_growth), R13; \
	ADDQ    R12, R11;                  \
	ADDQ    AX, R12;                   \
	ADDQ    R11, R13;                  \
	LEAQ    (AX)(AX*2), AX;            \
	ADDQ    AX, R11;                   \
	LEAQ    (R13)(AX*2), R13;          \
	SARXQ   CX, R13, AX;               \
	CMPQ    R13, upper-8(SP);          \
	CMOVQCC beforeCell<>(SB), AX;      \
	CMOVQGE pastCell<>(SB), AX;        \
	MOVQ    Table_gaps(DI)(AX*8), AX

// PASS takes a packet's bar, less the gap, in BX. This is the serial part.
#define PASS(g, i) \
	CMPQ    DX, BX;          \
	CMOVQCS PLACE(g, i), DX; \
	RCRQ    $1, R8

#define UNIFORM(g, i) \
	MOVQ BAR(g, i), BX; \
	SUBQ AX, BX;        \
	PASS(g, i)

#define WAIT(g, i) \
	MOVQ    BAR(g, i), BX;    \
	MOVQ    PLACE(g, i), R15; \
	SUBQ    AX, BX;           \
	INCQ    R15;              \
	CMPQ    R15, BX;          \
	CMOVQCS R15, BX;          \
	SUBQ    AX, BX;           \
	PASS(g, i)

// These leave the quad's drops in BX. AX is all ones if it is forced.
#define SOME_MARKED \
	MOVQ  R8, BX;       \
	SHRQ  $60, BX;      \
	ANDNQ R10, AX, R13; \
	ANDNQ BX, R13, BX;  \
	SHRQ  $4, R10

// With no packet to mark, R10 holds 60.
#define NONE_MARKED SHRXQ R10, R8, BX

// Only the gap past the curve has either of its top two bits set.
#define JUDGE(g, SPACING, DROPS) \
	FIND(g);                                 \
	SPACING(g, 0);                           \
	SPACING(g, 1);                           \
	SPACING(g, 2);                           \
	SPACING(g, 3);                           \
	CMPQ    R13, minTh-16(SP);               \
	CMOVQLT QUAD(g, quad_below), DX;         \
	SARQ    $63, AX;                         \
	RCRQ    $1, R9;                          \
	DROPS;                                   \
	MOVQ    (R14)(BX*8), BX;                 \
	MOVQ    BX, QUAD(g+const_lag, quad_bend)

// ROLL steps the generators in state, whose top halves are in carry, and stores bars from quad g on.
#define ROLL(g, OR, AND, MOVE, state, carry, V0, V1, V6, V7, V8, V9, V10, V11) \
	VPMULUDQ V6, state, state;    \
	VPADDQ   carry, state, state; \
	VPSRLQ   $32, state, carry;   \
	OR       V7, state, V0;       \
	VPSUBD   V0, V11, V1;         \
	AND      V1, V0, V0;          \
	VPMULHUW carry, carry, V1;    \
	VPMULHUW V8, V1, V1;          \
	VPADDD   V9, V1, V1;          \
	VPMULHUW carry, V1, V1;       \
	VPADDD   V10, V1, V1;         \
	VPMULUDQ V1, V0, V0;          \
	VPADDQ   PLACE(g, 0), V0, V0; \
	MOVE     V0, BAR(g, 0)

#define ROLL256 \
	ROLL(0, VPOR, VPAND, VMOVDQU, Y2, Y3, Y0, Y1, Y6, Y7, Y8, Y9, Y10, Y11); \
	ROLL(1, VPOR, VPAND, VMOVDQU, Y4, Y5, Y0, Y1, Y6, Y7, Y8, Y9, Y10, Y11)

#define ROLL512 ROLL(0, VPORQ, VPANDQ, VMOVDQU64, Z2, Z3, Z0, Z1, Z6, Z7, Z8, Z9, Z10, Z11)

#define QUADS(SPACING, DROPS, DICE, again, odd) \
	PCALIGN $64;                 \
	again:                       \
	JUDGE(0, SPACING, DROPS);    \
	CMPQ    SI, final-24(SP);    \
	JEQ     odd;                 \
	JUDGE(1, SPACING, DROPS);    \
	odd:                         \
	DICE;                        \
	ADDQ    $(2*quad__size), SI; \
	CMPQ    SI, final-24(SP);    \
	JLS     again

#define BATCH(DICE) \
	CMPQ wait+56(FP), $0;                                     \
	JNE  waiting;                                             \
	CMPQ ect+48(FP), $0;                                      \
	JNE  marking;                                             \
	MOVL $60, R10;                                            \
	QUADS(UNIFORM, NONE_MARKED, DICE, dropping, droppingOdd); \
	JMP  done;                                                \
	QUADS(UNIFORM, SOME_MARKED, DICE, marking, markingOdd);   \
	JMP  done;                                                \
	QUADS(WAIT, SOME_MARKED, DICE, waiting, waitingOdd);      \
	done:                                                     \
	MOVQ f+0(FP), SI

TEXT ·judgeAVX2(SB), NOSPLIT, $24-88
	ENTER(Y6, Y7, Y8, Y9, Y10)
	VMOVDQU LANES(0), Y2
	VMOVDQU LANES(1), Y4
	VPSRLQ  $32, Y2, Y3
	VPSRLQ  $32, Y4, Y5
	BATCH(ROLL256)
	VMOVDQU Y2, LANES(0)
	VMOVDQU Y4, LANES(1)
	LEAVE

TEXT ·judgeAVX512(SB), NOSPLIT, $24-88
	ENTER(Z6, Z7, Z8, Z9, Z10)
	VMOVDQU64 LANES(0), Z2
	VPSRLQ    $32, Z2, Z3
	BATCH(ROLL512)
	VMOVDQU64 Z2, LANES(0)
	LEAVE
