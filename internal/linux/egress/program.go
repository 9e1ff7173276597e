package egress

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/tc"
)

// Lease is how long after the last sign of life packets still go to the router.
const Lease = 5 * time.Second

// Verdicts of a tc program.
const (
	actionNext   = -1 // TC_ACT_UNSPEC, and TCX_NEXT
	actionStolen = 4  // TC_ACT_STOLEN
)

// program is the tc program, in its two forms, and its maps.
type program struct {
	// A qdisc's classifier cannot redirect a packet, only steal it and send a clone.
	redirecting, cloning *ebpf.Program

	// tap is a device map of one entry, which the kernel empties when the TAP goes.
	tap      *ebpf.Map
	deadline *ebpf.Map // of the lease, on the monotonic clock
	unshaped *ebpf.Map
}

func loadProgram(tap int) (_ *program, err error) {
	p := new(program)
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("loading the tc program: %w", err), p.close())
		}
	}()
	for to, description := range map[**ebpf.Map]*ebpf.MapSpec{
		&p.tap:      {Name: "weir_tap", Type: ebpf.DevMap, KeySize: 4, ValueSize: 4, MaxEntries: 1},
		&p.deadline: {Name: "weir_deadline", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1},
		&p.unshaped: {Name: "weir_unshaped", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1},
	} {
		if *to, err = ebpf.NewMap(description); err != nil {
			return nil, err
		}
	}
	for to, clone := range map[**ebpf.Program]bool{&p.redirecting: false, &p.cloning: true} {
		if *to, err = ebpf.NewProgram(&ebpf.ProgramSpec{Name: tc.OurName, Type: ebpf.SchedCLS, Instructions: p.assemble(clone)}); err != nil {
			return nil, err
		}
	}
	return p, errors.Join(p.tap.Put(uint32(0), uint32(tap)), p.renew())
}

func (p *program) assemble(clone bool) asm.Instructions {
	const skb, tap = asm.R6, asm.R7
	code := asm.Instructions{
		asm.Mov.Reg(skb, asm.R1),

		// entry = bpf_map_lookup_elem(&tap, &(u32){0});
		// if (!entry) return TC_ACT_UNSPEC;
		asm.StoreImm(asm.RFP, -4, 0, asm.Word),
		asm.LoadMapPtr(asm.R1, p.tap.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -4),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "next"),
		asm.LoadMem(tap, asm.R0, 0, asm.Word),

		// if (bpf_ktime_get_coarse_ns() > deadline) { unshaped++; return TC_ACT_UNSPEC; }
		asm.FnKtimeGetCoarseNs.Call(),
		asm.LoadMapValue(asm.R1, p.deadline.FD(), 0),
		asm.LoadMem(asm.R1, asm.R1, 0, asm.DWord),
		asm.JLE.Reg(asm.R0, asm.R1, "take"),
		asm.LoadMapValue(asm.R1, p.unshaped.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, actionNext).WithSymbol("next"),
		asm.Return(),
	}
	if clone {
		// bpf_clone_redirect(skb, tap, 0); return TC_ACT_STOLEN;
		return append(code,
			asm.Mov.Reg(asm.R1, skb).WithSymbol("take"),
			asm.Mov.Reg(asm.R2, tap),
			asm.Mov.Imm(asm.R3, 0),
			asm.FnCloneRedirect.Call(),
			asm.Mov.Imm(asm.R0, actionStolen),
			asm.Return(),
		)
	}
	// return bpf_redirect(tap, 0);
	return append(code,
		asm.Mov.Reg(asm.R1, tap).WithSymbol("take"),
		asm.Mov.Imm(asm.R2, 0),
		asm.FnRedirect.Call(),
		asm.Return(),
	)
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
	return errors.Join(p.redirecting.Close(), p.cloning.Close(), p.tap.Close(), p.deadline.Close(), p.unshaped.Close())
}
