package doctor

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/spec"
)

func read(path string) string {
	text, _ := os.ReadFile(path) // absent for a virtual device
	return strings.TrimSpace(string(text))
}

// inList reports whether a CPU is in a list such as "0-3,8".
func inList(list string, cpu int) bool {
	return slices.ContainsFunc(strings.Split(list, ","), func(item string) bool {
		from, to, _ := strings.Cut(item, "-")
		first, err1 := strconv.Atoi(from)
		last, err2 := strconv.Atoi(cmp.Or(to, from))
		return err1 == nil && err2 == nil && first <= cpu && cpu <= last
	})
}

func (e *examination) placement(d netdev.Device) {
	sysfs, _ := d.Sysfs()                // without it nothing is found
	defer func() { _ = sysfs.Close() }() // it was only read
	folder := sysfs.Path
	// A virtio device's interrupts and node are its parent's.
	irqs, _ := os.ReadDir(folder + "/device/msi_irqs")
	if len(irqs) == 0 {
		irqs, _ = os.ReadDir(folder + "/device/../msi_irqs")
	}
	var numbers []string
	for _, irq := range irqs {
		numbers = append(numbers, irq.Name())
	}
	e.judgePlacement(read(folder+"/device/local_cpulist"), numbers, func(irq string) string {
		return read("/proc/irq/" + irq + "/effective_affinity_list")
	}, host.AllowedCPUs())
}

// judgePlacement takes the CPUs near the device, its interrupts and where each goes.
func (e *examination) judgePlacement(local string, irqs []string, affinity func(irq string) string, allowed []int) {
	workers := slices.DeleteFunc(slices.Clone(host.WorkerCPUs(e.CPUs)), func(cpu int) bool { return cpu == spec.AnyCPU })
	if far := slices.IndexFunc(workers, func(cpu int) bool { return !inList(local, cpu) }); far >= 0 && local != "" {
		e.add(Warn, "numa", "choose --cpus from "+local, "CPU %d is on another node than the device", workers[far])
	} else {
		e.add(OK, "numa", "", "no worker is on another node than the device")
	}
	shared := slices.DeleteFunc(slices.Clone(irqs), func(irq string) bool {
		return !slices.ContainsFunc(workers, func(cpu int) bool { return inList(affinity(irq), cpu) })
	})
	other := slices.IndexFunc(allowed, func(cpu int) bool { return !slices.Contains(workers, cpu) && (local == "" || inList(local, cpu)) })
	switch {
	case len(shared) == 0:
		e.add(OK, "interrupts", "", "none of its %d goes to a worker's CPU", len(irqs))
	case other < 0:
		e.add(Warn, "interrupts", "leave a CPU out of --cpus for them", "%d go to a worker's CPU, and under load can starve it", len(shared))
	default:
		e.add(Warn, "interrupts", fmt.Sprintf("for i in %s; do echo %d > /proc/irq/$i/smp_affinity_list; done", strings.Join(shared, " "), allowed[other]),
			"%d go to a worker's CPU, and under load can starve it", len(shared))
	}
}
