//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// This is batchLoopGo, whose comments derive the formulas. The decisions are
// scalar, since each depends on the one before and single loads beat a gather.
// Meanwhile the vector units redraw the thresholds for the next batch.
//
// The loop takes two quads a turn, and a macro's argument g, 0 or 1, says which.
// A quad is as large as its four positions or thresholds, so one pointer indexes
// all three arrays. Averages are relative to the table's base.
//
//	SI   the workspace, advanced by two quads a turn
//	DI   the table
//	CX   the table's shift
//	DX   last: the position at which the count was last reset
//	R8   resets: a bit for each packet, shifted in from the top
//	R9   a bit for each forced quad, likewise
//	R10  ect, shifted down as the quads go by
//	R11  avg
//	R12  slope
//	R14  the workspace's dropSlopes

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

#define QUAD(g, field) (workspace_quads+(g)*quad__size+field)(SI)
#define POSITION(g, i) (workspace_dropThresholds+dropThresholds_positions+g*quad__size+8*i)(SI)
#define THRESHOLD(g, i) (workspace_dropThresholds+dropThresholds_thresholds+g*quad__size+8*i)(SI)
#define LANES(g) (workspace_dropThresholds+dropThresholds_lanes+g*quad__size)(SI)

// ENTER loads the registers, and puts on the stack the address of the last quad
// and the curve's two ends.
//
//	slope = -lag * quads[0].dropSlope
//	avg  += slope - base
#define ENTER(V6, V7, V8, V9, V10) \
	MOVQ         f+0(FP), SI;                               \
	MOVQ         t+8(FP), DI;                               \
	MOVQ         used+16(FP), AX;                           \
	DECQ         AX;                                        \
	IMUL3Q       $quad__size, AX, AX;                       \
	ADDQ         SI, AX;                                    \
	MOVQ         AX, final-24(SP);                          \
	LEAQ         workspace_dropSlopes(SI), R14;             \
	MOVQ         Table_shift(DI), CX;                       \
	MOVQ         Table_base(DI), BX;                        \
	MOVQ         Table_upper(DI), AX;                       \
	SUBQ         BX, AX;                                    \
	MOVQ         AX, upper-8(SP);                           \
	MOVQ         Table_minTh(DI), AX;                       \
	SUBQ         BX, AX;                                    \
	MOVQ         AX, minTh-16(SP);                          \
	IMUL3Q       $-const_lag, QUAD(0, quad_dropSlope), R12; \
	MOVQ         R12, R11;                                  \
	SUBQ         BX, R11;                                   \
	ADDQ         avg+24(FP), R11;                           \
	MOVQ         last+40(FP), DX;                           \
	MOVQ         ect+48(FP), R10;                           \
	XORL         R8, R8;                                    \
	XORL         R9, R9;                                    \
	VPBROADCASTQ multiplier<>(SB), V6;                      \
	VPBROADCASTQ topBit<>(SB), V7;                          \
	VPBROADCASTQ cubic<>(SB), V8;                           \
	VPBROADCASTQ linear<>(SB), V9;                          \
	VPBROADCASTQ overOne<>(SB), V10;                        \
	VPXOR        X11, X11, X11

// LEAVE stores the results. PDEP and the multiplication by 15 widen each forced
// quad's bit to four.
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

// LOOKUP leaves the quad's average in R13 and its gap in AX. With lag = 3:
//
//	avg   += slope + 3*dropSlope
//	slope += dropSlope
//	found  = avg + gain*distance + growth + 3*dropSlope
//	cell   = found < 0 ? -1 : found >= upper ? cells : found >> shift
//	gap    = gaps[cell]
//
// One comparison serves both ends: read as unsigned, a negative average is past
// upper too. Cells -1 and cells are the table's fields before and past.
#define LOOKUP(g) \
	MOVQ    QUAD(g, quad_dropSlope), AX; \
	MOVQ    distance+32(FP), R13;        \
	IMULQ   QUAD(g, quad_gain), R13;     \
	ADDQ    QUAD(g, quad_growth), R13;   \
	ADDQ    R12, R11;                    \
	ADDQ    AX, R12;                     \
	ADDQ    R11, R13;                    \
	LEAQ    (AX)(AX*2), AX;              \
	ADDQ    AX, R11;                     \
	LEAQ    (R13)(AX*2), R13;            \
	SARXQ   CX, R13, AX;                 \
	CMPQ    R13, upper-8(SP);            \
	CMOVQCC beforeCell<>(SB), AX;        \
	CMOVQGE pastCell<>(SB), AX;          \
	MOVQ    Table_gaps(DI)(AX*8), AX

// COMPARE is the serial part. It takes a packet's threshold, less the gap, in BX.
//
//	reset  = last < BX
//	last   = reset ? position : last
//	resets = resets>>1 | reset<<63
#define COMPARE(g, i) \
	CMPQ    DX, BX;             \
	CMOVQCS POSITION(g, i), DX; \
	RCRQ    $1, R8

//	BX = threshold - gap
#define UNIFORM(g, i) \
	MOVQ THRESHOLD(g, i), BX; \
	SUBQ AX, BX;              \
	COMPARE(g, i)

//	BX = min(threshold - gap, position + 1) - gap
#define WAIT(g, i) \
	MOVQ    THRESHOLD(g, i), BX; \
	MOVQ    POSITION(g, i), R15; \
	SUBQ    AX, BX;              \
	INCQ    R15;                 \
	CMPQ    R15, BX;             \
	CMOVQCS R15, BX;             \
	SUBQ    AX, BX;              \
	COMPARE(g, i)

// SOME_MARKED and NONE_MARKED leave the quad's drops in BX. AX is all ones if the
// quad is forced.
//
//	drops = resets>>60 &^ (ect &^ forced)
#define SOME_MARKED \
	MOVQ  R8, BX;       \
	SHRQ  $60, BX;      \
	ANDNQ R10, AX, R13; \
	ANDNQ BX, R13, BX;  \
	SHRQ  $4, R10

// With no packet to mark, R10 holds 60.
#define NONE_MARKED SHRXQ R10, R8, BX

// DECIDE is one quad. Only the gap past the curve has either of its top two bits
// set, so SAR leaves forced both in AX and in the carry flag.
//
//	last = found < minTh ? below : last
//	quads[g+lag].dropSlope = dropSlopes[drops]
#define DECIDE(g, SPACING, DROPS) \
	LOOKUP(g);                       \
	SPACING(g, 0);                   \
	SPACING(g, 1);                   \
	SPACING(g, 2);                   \
	SPACING(g, 3);                   \
	CMPQ    R13, minTh-16(SP);       \
	CMOVQLT QUAD(g, quad_below), DX; \
	SARQ    $63, AX;                 \
	RCRQ    $1, R9;                  \
	DROPS;                           \
	MOVQ    (R14)(BX*8), BX;         \
	MOVQ    BX, QUAD(g+const_lag, quad_dropSlope)

// REDRAW is dropThresholds.redraw for a vector of packets, from quad g on.
//
//	state     = uint32(state)*laneMultiplier + carry
//	carry     = state >> 32
//	power     = the lowest set bit of uint32(state) | 1<<31
//	v         = uint16(carry)
//	threshold = position + power*(1 + v*(linear + cubic*v*v))
#define REDRAW(g, OR, AND, MOVE, state, carry, V0, V1, V6, V7, V8, V9, V10, V11) \
	VPMULUDQ V6, state, state;       \
	VPADDQ   carry, state, state;    \
	VPSRLQ   $32, state, carry;      \
	OR       V7, state, V0;          \
	VPSUBD   V0, V11, V1;            \
	AND      V1, V0, V0;             \
	VPMULHUW carry, carry, V1;       \
	VPMULHUW V8, V1, V1;             \
	VPADDD   V9, V1, V1;             \
	VPMULHUW carry, V1, V1;          \
	VPADDD   V10, V1, V1;            \
	VPMULUDQ V1, V0, V0;             \
	VPADDQ   POSITION(g, 0), V0, V0; \
	MOVE     V0, THRESHOLD(g, 0)

#define REDRAW256 \
	REDRAW(0, VPOR, VPAND, VMOVDQU, Y2, Y3, Y0, Y1, Y6, Y7, Y8, Y9, Y10, Y11); \
	REDRAW(1, VPOR, VPAND, VMOVDQU, Y4, Y5, Y0, Y1, Y6, Y7, Y8, Y9, Y10, Y11)

#define REDRAW512 REDRAW(0, VPORQ, VPANDQ, VMOVDQU64, Z2, Z3, Z0, Z1, Z6, Z7, Z8, Z9, Z10, Z11)

#define QUADS(SPACING, DROPS, DRAW, again, odd) \
	PCALIGN $64;                 \
	again:                       \
	DECIDE(0, SPACING, DROPS);   \
	CMPQ    SI, final-24(SP);    \
	JEQ     odd;                 \
	DECIDE(1, SPACING, DROPS);   \
	odd:                         \
	DRAW;                        \
	ADDQ    $(2*quad__size), SI; \
	CMPQ    SI, final-24(SP);    \
	JLS     again

// BATCH picks one of three loops for the whole batch.
#define BATCH(DRAW) \
	CMPQ wait+56(FP), $0;                                     \
	JNE  waiting;                                             \
	CMPQ ect+48(FP), $0;                                      \
	JNE  marking;                                             \
	MOVL $60, R10;                                            \
	QUADS(UNIFORM, NONE_MARKED, DRAW, dropping, droppingOdd); \
	JMP  done;                                                \
	QUADS(UNIFORM, SOME_MARKED, DRAW, marking, markingOdd);   \
	JMP  done;                                                \
	QUADS(WAIT, SOME_MARKED, DRAW, waiting, waitingOdd);      \
	done:                                                     \
	MOVQ f+0(FP), SI

TEXT ·batchLoopAVX2(SB), NOSPLIT, $24-88
	ENTER(Y6, Y7, Y8, Y9, Y10)
	VMOVDQU LANES(0), Y2
	VMOVDQU LANES(1), Y4
	VPSRLQ  $32, Y2, Y3
	VPSRLQ  $32, Y4, Y5
	BATCH(REDRAW256)
	VMOVDQU Y2, LANES(0)
	VMOVDQU Y4, LANES(1)
	LEAVE

TEXT ·batchLoopAVX512(SB), NOSPLIT, $24-88
	ENTER(Z6, Z7, Z8, Z9, Z10)
	VMOVDQU64 LANES(0), Z2
	VPSRLQ    $32, Z2, Z3
	BATCH(REDRAW512)
	VMOVDQU64 Z2, LANES(0)
	LEAVE
