package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/weir-router/weir/internal/linux/netdev"
)

// latencies is the size of the latency histogram, in buckets of a microsecond.
// The last takes all that is later.
const latencies = 50_000

// Sink is an XDP program that counts test packets and drops them, which costs
// the forwarder's core less than any socket would. Other packets pass.
type Sink struct {
	totals, histogram *ebpf.Map
	program           *ebpf.Program
	link              link.Link
}

// Count is what a sink has seen.
type Count struct{ Packets, Bytes uint64 }

// NewSink attaches to an interface of the calling thread's namespace.
func NewSink(name string) (_ *Sink, err error) {
	d, err := netdev.Probe(name)
	if err != nil {
		return nil, err
	}
	s := new(Sink)
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("attaching the sink to %s: %w", name, err), s.Close())
		}
	}()
	if s.totals, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.PerCPUArray, KeySize: 4, ValueSize: 16, MaxEntries: 1}); err != nil {
		return nil, err
	}
	if s.histogram, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: latencies}); err != nil {
		return nil, err
	}
	if s.program, err = ebpf.NewProgram(&ebpf.ProgramSpec{Name: "weir_sink", Type: ebpf.XDP, AttachType: ebpf.AttachXDP, Instructions: s.assemble()}); err != nil {
		return nil, err
	}
	s.link, err = link.AttachXDP(link.XDPOptions{Program: s.program, Interface: d.Index})
	return s, err
}

// assemble writes the program. R7 holds the packet's start, R8 its length and
// R9 its stamp.
func (s *Sink) assemble() asm.Instructions {
	const drop, pass = 1, 2
	wire := func(a, b byte) int32 { return int32(binary.NativeEndian.Uint16([]byte{a, b})) }
	lookUp := func(m *ebpf.Map) asm.Instructions {
		return asm.Instructions{
			asm.LoadMapPtr(asm.R1, m.FD()), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, -4),
			asm.FnMapLookupElem.Call(), asm.JEq.Imm(asm.R0, 0, "drop"),
		}
	}
	code := asm.Instructions{
		asm.LoadMem(asm.R7, asm.R1, 0, asm.Word), asm.LoadMem(asm.R8, asm.R1, 4, asm.Word),
		asm.Mov.Reg(asm.R2, asm.R7), asm.Add.Imm(asm.R2, headSize), asm.JGT.Reg(asm.R2, asm.R8, "pass"),
		asm.LoadMem(asm.R2, asm.R7, 12, asm.Half), asm.JNE.Imm(asm.R2, wire(8, 0), "pass"),
		asm.LoadMem(asm.R2, asm.R7, 30, asm.Half), asm.JNE.Imm(asm.R2, wire(198, 19), "pass"),
		asm.LoadMem(asm.R2, asm.R7, 36, asm.Half), asm.JNE.Imm(asm.R2, wire(0, testPort), "pass"),
		asm.LoadMem(asm.R9, asm.R7, stampAt, asm.DWord), asm.Sub.Reg(asm.R8, asm.R7), asm.StoreImm(asm.RFP, -4, 0, asm.Word),
	}
	code = append(append(code, lookUp(s.totals)...),
		asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord), asm.Add.Imm(asm.R1, 1), asm.StoreMem(asm.R0, 0, asm.R1, asm.DWord),
		asm.LoadMem(asm.R1, asm.R0, 8, asm.DWord), asm.Add.Reg(asm.R1, asm.R8), asm.StoreMem(asm.R0, 8, asm.R1, asm.DWord),
		asm.JEq.Imm(asm.R9, 0, "drop"),
		asm.FnKtimeGetNs.Call(), asm.Sub.Reg(asm.R0, asm.R9), asm.Div.Imm(asm.R0, 1000),
		asm.JLT.Imm(asm.R0, latencies, "bucket"), asm.Mov.Imm(asm.R0, latencies-1),
		asm.StoreMem(asm.RFP, -4, asm.R0, asm.Word).WithSymbol("bucket"))
	return append(append(code, lookUp(s.histogram)...),
		asm.Mov.Imm(asm.R1, 1), asm.StoreXAdd(asm.R0, asm.R1, asm.DWord),
		asm.Mov.Imm(asm.R0, drop).WithSymbol("drop"), asm.Return(),
		asm.Mov.Imm(asm.R0, pass).WithSymbol("pass"), asm.Return())
}

// Count returns the totals so far.
func (s *Sink) Count() (total Count, err error) {
	var perCPU []Count
	err = s.totals.Lookup(uint32(0), &perCPU)
	for _, c := range perCPU {
		total.Packets, total.Bytes = total.Packets+c.Packets, total.Bytes+c.Bytes
	}
	return total, err
}

// Latencies returns quantiles of the stamped packets' latency since the last
// call, each rounded up to a microsecond.
func (s *Sink) Latencies(quantiles ...float64) ([]time.Duration, error) {
	keys, counts := make([]uint32, latencies), make([]uint64, latencies)
	if _, err := s.histogram.BatchLookup(new(ebpf.MapBatchCursor), keys, counts, nil); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil, err
	}
	var total, sum uint64
	for _, n := range counts {
		total += n
	}
	var found []time.Duration
	for i, n := range counts {
		for sum += n; len(found) < len(quantiles) && float64(sum) >= quantiles[len(found)]*float64(total); {
			found = append(found, time.Duration(i+1)*time.Microsecond)
		}
	}
	_, err := s.histogram.BatchUpdate(keys, make([]uint64, latencies), nil)
	return found, err
}

// Close detaches from the interface.
func (s *Sink) Close() (err error) {
	if s.link != nil {
		err = s.link.Close()
	}
	return errors.Join(err, s.program.Close(), s.totals.Close(), s.histogram.Close())
}
