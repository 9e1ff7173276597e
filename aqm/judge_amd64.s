//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// judgeGo has this in Go, and project.go the reasons.
//
// SI moves through the forecast by a quad's size, which is also that of its four
// places or bars. DI is the table and CX its shift, and averages are relative to
// its base. DX is last, R8 resets, R9 forced, R10 the packets that cannot be
// marked, R11 avg, R12 turn, and R14 the bends.

#define CONSTANT(name, value) \
DATA name<>+0(SB)/8, $(value); \
GLOBL name<>(SB), RODATA|NOPTR, $8

CONSTANT(multiplier, const_laneMultiplier)
CONSTANT(topBit, 1<<31)
CONSTANT(linear, const_linear)
CONSTANT(cubic, const_cubic)
CONSTANT(overOne, (1<<const_gapShift)+1)

#define QUAD(field) (forecast_quads+field)(SI)
#define PLACE(i) (forecast_dice+dice_places+8*i)(SI)
#define BAR(i) (forecast_dice+dice_bars+8*i)(SI)

// FIND leaves the quad's average in R13 and its gap in AX.
#define FIND \
	MOVQ    QUAD(quad_bend), AX;     \
	MOVQ    distance+32(FP), R13;    \
	IMULQ   QUAD(quad_pull), R13;    \
	ADDQ    QUAD(quad_growth), R13;  \
	ADDQ    R12, R11;                \
	ADDQ    AX, R12;                 \
	ADDQ    R11, R13;                \
	LEAQ    (AX)(AX*2), AX;          \
	ADDQ    AX, R11;                 \
	LEAQ    (R13)(AX*2), R13;        \
	SARXQ   CX, R13, AX;             \
	MOVQ    $-1, BX;                 \
	CMPQ    R13, upper-8(SP);        \
	CMOVQGE pastCell-32(SP), BX;     \
	CMOVQCC BX, AX;                  \
	MOVQ    Table_gaps(DI)(AX*8), AX

// PASS takes a packet's bar, less the gap, in BX. This is the serial part.
#define PASS(i) \
	CMPQ    DX, BX;       \
	CMOVQCS PLACE(i), DX; \
	RCRQ    $1, R8

#define UNIFORM(i) \
	MOVQ BAR(i), BX; \
	SUBQ AX, BX;     \
	PASS(i)

#define WAIT(i) \
	MOVQ    BAR(i), BX;    \
	MOVQ    PLACE(i), R15; \
	SUBQ    AX, BX;        \
	INCQ    R15;           \
	CMPQ    R15, BX;       \
	CMOVQCS R15, BX;       \
	SUBQ    AX, BX;        \
	PASS(i)

// ROLL draws the quad's bars for the next batch, while the scalar units are busy.
// Y3 holds the generators and Y4 their top halves.
#define ROLL \
	VPMULUDQ Y6, Y3, Y3;       \
	VPADDQ   Y4, Y3, Y3;       \
	VPSRLQ   $32, Y3, Y4;      \
	VPOR     Y7, Y3, Y0;       \
	VPSUBD   Y0, Y11, Y1;      \
	VPAND    Y1, Y0, Y0;       \
	VPMULHUW Y4, Y4, Y1;       \
	VPMULHUW Y8, Y1, Y1;       \
	VPADDD   Y9, Y1, Y1;       \
	VPMULHUW Y4, Y1, Y1;       \
	VPADDD   Y10, Y1, Y1;      \
	VPMULUDQ Y1, Y0, Y0;       \
	VPADDQ   PLACE(0), Y0, Y0; \
	VMOVDQU  Y0, BAR(0)

// Only the gap past the curve is negative.
#define SETTLE \
	CMPQ    R13, minTh-16(SP);                        \
	CMOVQLT QUAD(quad_below), DX;                     \
	SARQ    $63, AX;                                  \
	MOVQ    R8, BX;                                   \
	SHRQ    $60, BX;                                  \
	MOVQ    R10, R13;                                 \
	ORQ     AX, R13;                                  \
	ANDQ    R13, BX;                                  \
	MOVQ    (R14)(BX*8), BX;                          \
	MOVQ    BX, QUAD(quad_bend+const_lag*quad__size); \
	SHRQ    $4, R10;                                  \
	SHRQ    $4, R9;                                   \
	SHLQ    $60, AX;                                  \
	ORQ     AX, R9;                                   \
	ADDQ    $quad__size, SI

// func judgeAVX2(f *forecast, t *Table, used int, avg, distance int64, last uint64, ect Mask, wait int64) (resets, forced Mask, next uint64)
TEXT ·judgeAVX2(SB), NOSPLIT, $32-88
	MOVQ         f+0(FP), SI
	MOVQ         t+8(FP), DI
	MOVQ         used+16(FP), AX
	IMUL3Q       $quad__size, AX, AX
	ADDQ         SI, AX
	MOVQ         AX, end-24(SP)
	MOVQ         $const_cells, pastCell-32(SP)
	LEAQ         forecast_bends(SI), R14
	MOVQ         Table_shift(DI), CX
	MOVQ         Table_base(DI), BX
	MOVQ         Table_upper(DI), AX
	SUBQ         BX, AX
	MOVQ         AX, upper-8(SP)
	MOVQ         Table_minTh(DI), AX
	SUBQ         BX, AX
	MOVQ         AX, minTh-16(SP)
	IMUL3Q       $-const_lag, QUAD(quad_bend), R12
	MOVQ         R12, R11
	SUBQ         BX, R11
	ADDQ         avg+24(FP), R11
	MOVQ         last+40(FP), DX
	MOVQ         ect+48(FP), R10
	NOTQ         R10
	XORL         R8, R8
	XORL         R9, R9
	VMOVDQU      (forecast_dice+dice_lanes)(SI), Y3
	VPSRLQ       $32, Y3, Y4
	VPBROADCASTQ multiplier<>(SB), Y6
	VPBROADCASTQ topBit<>(SB), Y7
	VPBROADCASTQ cubic<>(SB), Y8
	VPBROADCASTQ linear<>(SB), Y9
	VPBROADCASTQ overOne<>(SB), Y10
	VPXOR        X11, X11, X11
	CMPQ         wait+56(FP), $0
	JNE          waiting

	PCALIGN $64

uniform:
	FIND
	UNIFORM(0)
	UNIFORM(1)
	UNIFORM(2)
	UNIFORM(3)
	ROLL
	SETTLE
	CMPQ SI, end-24(SP)
	JCS  uniform

done:
	MOVQ    f+0(FP), SI
	VMOVDQU Y3, (forecast_dice+dice_lanes)(SI)
	VZEROUPPER
	MOVQ    R8, resets+64(FP)
	MOVQ    R9, forced+72(FP)
	MOVQ    DX, next+80(FP)
	RET

waiting:
	FIND
	WAIT(0)
	WAIT(1)
	WAIT(2)
	WAIT(3)
	ROLL
	SETTLE
	CMPQ SI, end-24(SP)
	JCS  waiting
	JMP  done
