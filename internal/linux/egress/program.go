package egress

import (
	"errors"
	"fmt"
	"slices"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/tc"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Lease is how long after the last sign of life packets still go to the router.
const Lease = 5 * time.Second

// The machine's own PTP event messages leave directly, since they need the NIC's
// timestamp. A bound on their length keeps that from being a way round the shaper.
const ptpEventPort, longestPTP = 319, 256

// A packet goes to the TAP with a frame.Origin in front of it, its label.
const (
	originHash       = int16(unsafe.Offsetof(frame.Origin{}.Hash))
	originAddressLen = int16(unsafe.Offsetof(frame.Origin{}.AddressLen))
	originEntry      = int16(unsafe.Offsetof(frame.Origin{}.Entry))
)

// program is a port's tc programs and their maps.
type program struct {
	// A qdisc's classifier cannot redirect a packet, only steal it and send a clone.
	redirecting, cloning *ebpf.Program
	entry, unnamed       *ebpf.Program // or nil

	notes *Notes
	// tap is a device map of one entry, which the kernel empties when the TAP goes.
	tap      *ebpf.Map
	deadline *ebpf.Map // of the lease, on the monotonic clock
	unshaped *ebpf.Map
	stashed  *ebpf.Map // not 0 while forwarded packets have their source in their priority
}

func loadProgram(o Options) (_ *program, err error) {
	p := &program{notes: o.Notes}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("loading the tc program: %w", err), p.close())
		}
	}()
	if err := errors.Join(p.notes.open(), makeMaps(map[**ebpf.Map]*ebpf.MapSpec{
		&p.tap:      {Name: "weir_tap", Type: ebpf.DevMap, KeySize: 4, ValueSize: 4, MaxEntries: 1},
		&p.deadline: {Name: "weir_deadline", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1},
		&p.unshaped: {Name: "weir_unshaped", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1},
		&p.stashed:  {Name: "weir_stashed", Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1},
	})); err != nil {
		return nil, err
	}
	programs := map[**ebpf.Program]code{&p.redirecting: p.leave(false), &p.cloning: p.leave(true)}
	if o.Line {
		programs[&p.entry], err = p.noteLine(), p.notes.line.Put(uint32(0), uint32(o.Device.Index))
		programs[&p.unnamed] = p.leaveUnnamed()
	} else if o.Routed {
		programs[&p.entry] = p.noteSources()
	}
	for to, instructions := range programs {
		if err == nil {
			*to, err = ebpf.NewProgram(&ebpf.ProgramSpec{Name: tc.OurName, Type: ebpf.SchedCLS, Instructions: instructions})
		}
	}
	if err != nil {
		return nil, err
	}
	return p, errors.Join(p.tap.Put(uint32(0), uint32(o.TAP)), p.renew())
}

// begin sets skb and tap, and clears the stack: without CAP_PERFMON, the verifier does not count
// what a helper writes there. If the router has gone, the program does nothing.
func (p *program) begin() code {
	c := code{asm.Mov.Reg(skb, asm.R1), asm.Mov.Imm(asm.R1, 0)}
	for place := int16(datagramAt); place < 0; place += 8 {
		c = append(c, asm.StoreMem(asm.RFP, place, asm.R1, asm.DWord))
	}
	return slices.Concat(c, lookUp(p.tap, keyAt, "next"), code{asm.LoadMem(tap, asm.R0, 0, asm.Word)})
}

// next leaves the packet to Linux.
func next() code { return at("next", code{asm.Mov.Imm(asm.R0, actionNext), asm.Return()}) }

// leave takes a packet that is leaving by the port.
func (p *program) leave(clone bool) code {
	const portAt = 2
	return slices.Concat(p.begin(),
		code{
			asm.LoadMem(asm.R0, skb, skbEnteredBy, asm.Word), asm.JNE.Imm(asm.R0, 0, "label"),
			asm.LoadMem(asm.R0, skb, skbLen, asm.Word), asm.JGT.Imm(asm.R0, longestPTP, "label"),
		},
		findIP("label", func(f family) code {
			return slices.Concat(f.toTransport("label", "label"), code{asm.JNE.Imm(saved, unix.IPPROTO_UDP, "label")},
				field(portAt, asm.Half, "label"), code{asm.JEq.Imm(asm.R0, ptpEventPort, "next"), asm.Ja.Label("label")})
		}),
		code{asm.JNE.Imm(asm.R0, unix.ETH_P_1588, "label")}, next(),
		at("label", p.label()), at("take", p.take(clone, nil)))
}

func setEntry(e frame.Entry) asm.Instruction {
	return asm.StoreImm(asm.RFP, labelAt+originEntry, int64(e), asm.Byte)
}

// label writes the origin of a packet that is leaving to the stack, and goes on to "take".
func (p *program) label() code {
	const enteredBy, index = offset, saved
	c := slices.Concat(code{
		setEntry(frame.Forwarded),
		asm.LoadMem(enteredBy, skb, skbEnteredBy, asm.Word), asm.LoadMem(index, skb, skbTCIndex, asm.Word),
		asm.JNE.Imm(enteredBy, 0, "forwarded"),
		// The machine sent it, or a tunnel did and has left the inner flow's hash.
		setEntry(frame.Own), asm.LoadMem(asm.R0, skb, skbHash, asm.Word), asm.StoreMem(asm.RFP, labelAt+originHash, asm.R0, asm.Word),
		asm.JEq.Imm(index, fromLine, "line"), asm.Ja.Label("note"),

		// A tc filter of the operator's that passes a packet overwrites its tc_index.
		asm.JEq.Imm(index, fromLine, "line").WithSymbol("forwarded"),
		asm.JNE.Imm(index, shapedOnce, "entry"),
		asm.LoadMapValue(asm.R1, p.notes.plans.FD(), 0), asm.LoadMem(asm.R1, asm.R1, 0, asm.Word), asm.JEq.Imm(asm.R1, 0, "take"), asm.Ja.Label("line"),
		asm.LoadMapValue(asm.R1, p.notes.line.FD(), 0).WithSymbol("entry"), asm.LoadMem(asm.R1, asm.R1, 0, asm.Word), asm.JNE.Reg(enteredBy, asm.R1, "stash"),
		setEntry(frame.FromLine).WithSymbol("line"), asm.Ja.Label("take"),

		asm.LoadMapValue(asm.R1, p.stashed.FD(), 0).WithSymbol("stash"), asm.LoadMem(asm.R1, asm.R1, 0, asm.Word), asm.JEq.Imm(asm.R1, 0, "note"),
		asm.LoadMem(asm.R0, skb, skbPriority, asm.Word), asm.JLT.Imm(asm.R0, leastAddress, "note"),
		asm.HostTo(asm.BE, asm.R0, asm.Word), asm.StoreMem(asm.RFP, labelAt, asm.R0, asm.Word),
		asm.StoreImm(asm.RFP, labelAt+originAddressLen, 4, asm.Byte), asm.Ja.Label("take"),

		asm.JLT.Imm(index, noted, "take").WithSymbol("note"), asm.And.Imm(index, noted-1), asm.StoreMem(asm.RFP, keyAt, index, asm.Word),
	}, lookUp(p.notes.sources, keyAt, "take"))
	for i := int16(0); i < 16; i += 8 {
		c = append(c, asm.LoadMem(asm.R1, asm.R0, i, asm.DWord), asm.StoreMem(asm.RFP, labelAt+i, asm.R1, asm.DWord))
	}
	return append(c, asm.LoadMem(asm.R1, asm.R0, originAddressLen, asm.Byte), asm.StoreMem(asm.RFP, labelAt+originAddressLen, asm.R1, asm.Byte), setEntry(frame.Forwarded))
}

// take puts the label in front of the packet, runs last, and sends both to the TAP. If the
// lease has run out, or there is no room for the label, it counts the packet and leaves it.
func (p *program) take(clone bool, last code) code {
	const size = int32(frame.OriginSize)
	c := slices.Concat(code{
		asm.FnKtimeGetCoarseNs.Call(),
		asm.LoadMapValue(asm.R1, p.deadline.FD(), 0), asm.LoadMem(asm.R1, asm.R1, 0, asm.DWord), asm.JGT.Reg(asm.R0, asm.R1, "unshaped"),
		asm.Mov.Reg(asm.R1, skb), asm.Mov.Imm(asm.R2, size), asm.Mov.Imm(asm.R3, 0), asm.FnSkbChangeHead.Call(), asm.JEq.Imm(asm.R0, 0, "room"),

		asm.LoadMapValue(asm.R1, p.unshaped.FD(), 0).WithSymbol("unshaped"), asm.Mov.Imm(asm.R2, 1), asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, actionNext), asm.Return(),
	}, at("room", store(labelAt, 0, size)), last) // the head has just been made writable, so this cannot fail
	if clone {
		return append(c, asm.Mov.Reg(asm.R1, skb), asm.Mov.Reg(asm.R2, tap), asm.Mov.Imm(asm.R3, 0), asm.FnCloneRedirect.Call(), asm.Mov.Imm(asm.R0, actionStolen), asm.Return())
	}
	return append(c, asm.Mov.Reg(asm.R1, tap), asm.Mov.Imm(asm.R2, 0), asm.FnRedirect.Call(), asm.Return())
}

// readLabel is Redirect.Unlabel for the programs.
func readLabel(data []byte, o *frame.Origin) (size int) {
	return copy(unsafe.Slice((*byte)(unsafe.Pointer(o)), frame.OriginSize), data)
}

func (p *program) renew() error {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return err
	}
	return p.deadline.Put(uint32(0), uint64(now.Nano()+int64(Lease)))
}

func (p *program) expired() (packets uint64) {
	_ = p.unshaped.Lookup(uint32(0), &packets) // an array's entry is always there
	return packets
}

func (p *program) close() error {
	return errors.Join(p.redirecting.Close(), p.cloning.Close(), p.entry.Close(), p.unnamed.Close(), p.tap.Close(), p.deadline.Close(), p.unshaped.Close(), p.stashed.Close())
}
