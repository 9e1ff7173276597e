package web

import (
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// process gives the metrics of Prometheus's process collector, with a fraction
// of its garbage. As there, what the system does not let it read is left out.
// Prometheus's Go collector has no counterpart here, since it stops the world.
type process struct {
	self      procfs.Proc
	startTime float64 // 0 if it cannot be read

	stat    func() *procfs.ProcStat // nil if it cannot be read
	network func() procfs.IpExt
}

func newProcess() *process {
	self, err := procfs.Self()
	if err != nil {
		return new(process)
	}
	p := &process{self: self}
	p.stat = cached(func() *procfs.ProcStat {
		stat, err := self.Stat()
		if err != nil {
			return nil
		}
		return &stat
	})
	p.network = cached(func() procfs.IpExt {
		counters, _ := self.Netstat() // those not read are nil
		return counters.IpExt
	})
	if stat := p.stat(); stat != nil {
		p.startTime, _ = stat.StartTime()
	}
	return p
}

func (p *process) describe(e *exposition) {
	if p.stat == nil {
		return
	}
	if p.startTime != 0 {
		e.add("process_start_time_seconds", "When the process started, in Unix time.", p.startTime)
	}
	if stat := p.stat(); stat != nil {
		e.add("process_cpu_seconds_total", "CPU time used, in the process and in the kernel.", stat.CPUTime())
		e.add("process_virtual_memory_bytes", "Address space in use.", float64(stat.VirtualMemory()))
		e.add("process_resident_memory_bytes", "Memory in use.", float64(stat.ResidentMemory()))
	}
	if open, err := p.self.FileDescriptorsLen(); err == nil {
		e.add("process_open_fds", "Open file descriptors.", float64(open))
	}
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil {
		e.add("process_max_fds", "The limit on open file descriptors.", float64(limit.Cur))
	}
	if unix.Getrlimit(unix.RLIMIT_AS, &limit) == nil {
		e.add("process_virtual_memory_max_bytes", "The limit on address space.", float64(limit.Cur))
	}
	ip := p.network()
	if ip.InOctets != nil && ip.OutOctets != nil {
		e.add("process_network_receive_bytes_total", "IPv4 bytes that Linux received in the process's network namespace.", *ip.InOctets)
		e.add("process_network_transmit_bytes_total", "IPv4 bytes that Linux sent in the process's network namespace.", *ip.OutOctets)
	}
}
