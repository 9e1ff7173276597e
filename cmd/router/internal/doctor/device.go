package doctor

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/spec"
)

// singleBuffer is the MTU that every XDP driver can take, in round figures.
const singleBuffer = 3000

func (e *examination) device(d netdev.Device) {
	switch {
	case !d.Up:
		e.add(Warn, "link", "ip link set dev "+d.Name+" up", "down")
	case !d.Carrier:
		e.add(Warn, "link", "check the cable or the peer", "no carrier")
	default:
		e.add(OK, "link", "", "up")
	}
	e.driver(d)
	if e.Mode == spec.Route {
		e.forwarding(d)
	}
	switch offloads, err := d.HarmfulOffloads(e.Mode == spec.Bridge); {
	case err != nil:
		e.add(Warn, "offloads", "", "%v", err)
	case len(offloads) > 0:
		e.add(OK, "offloads", "", "the router turns off %s while it runs", strings.Join(offloads, ", "))
	default:
		e.add(OK, "offloads", "", "none needs changing")
	}
	if workers := max(len(e.CPUs), 1); d.Queues > 4*workers {
		e.add(Warn, "channels", fmt.Sprintf("ethtool -L %s combined %d", d.Name, workers),
			"%d receive queues for %d workers; each costs memory and a look on every pass", d.Queues, workers)
	} else {
		e.add(OK, "channels", "", "receive queues: %d", d.Queues)
	}
	e.placement(d)
}

func (e *examination) driver(d netdev.Device) {
	modes, known := d.XDPModes()
	switch {
	case netdev.Claimed(d):
		e.add(Stop, "xdp", "stop it, or change it with `router set`", "another router is using this interface")
	case d.HasXDP && e.IO != spec.Packet:
		e.add(Stop, "xdp", "ip link set dev "+d.Name+" xdp off", "another XDP program is attached")
	case !known:
		e.add(OK, "xdp", "", "driver %s; kernels before 6.3 do not tell its XDP modes, so see the log of `router run`", d.Driver)
	case modes.ZeroCopy:
		e.add(OK, "xdp", "", "driver %s has native XDP with zero-copy", d.Driver)
	case modes.Native:
		e.add(OK, "xdp", "", "driver %s has native XDP, in copy mode", d.Driver)
	default:
		e.add(Warn, "xdp", "use a NIC whose driver has it", "driver %s has no native XDP; generic XDP is slower", d.Driver)
	}
	if d.MTU > singleBuffer && !modes.Pieces {
		e.add(e.withoutXDP(), "mtu", fmt.Sprintf("ip link set dev %s mtu 1500", d.Name), "%d may be above this driver's limit for native XDP", d.MTU)
	} else {
		e.add(OK, "mtu", "", "%d", d.MTU)
	}
}

func (e *examination) forwarding(d netdev.Device) {
	addresses, _ := netdev.Addresses(d.Index) // without them, IPv6 alone is taken to be enough
	switch ipv4, ipv6 := netdev.Forwarding(d.Name); {
	case !netdev.CanRoute(d.Name, addresses):
		e.add(Stop, "forwarding", netdev.ForwardingCommand(d.Name), "off in the kernel, and route mode needs it")
	case !ipv4:
		e.add(OK, "forwarding", "", "on for IPv6 only")
	case !ipv6:
		e.add(OK, "forwarding", "", "on for IPv4 only")
	default:
		e.add(OK, "forwarding", "", "on for IPv4 and IPv6")
	}
}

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
	folder := "/sys/class/net/" + d.Name
	if read(folder+"/address") != d.MAC.String() { // the mounted sysfs is another namespace's
		folder = os.DevNull
	}
	// A virtio device's interrupts and node are its parent's.
	irqs, _ := filepath.Glob(folder + "/device/msi_irqs/*")
	if resolved, err := filepath.EvalSymlinks(folder + "/device"); len(irqs) == 0 && err == nil {
		irqs, _ = filepath.Glob(filepath.Dir(resolved) + "/msi_irqs/*")
	}
	var numbers []string
	for _, path := range irqs {
		numbers = append(numbers, filepath.Base(path))
	}
	e.judgePlacement(read(folder+"/device/local_cpulist"), numbers, func(irq string) string {
		return read("/proc/irq/" + irq + "/effective_affinity_list")
	}, host.AllowedCPUs())
}

// judgePlacement takes the CPUs near the device, its interrupts and where each goes.
func (e *examination) judgePlacement(local string, irqs []string, affinity func(irq string) string, allowed []int) {
	workers := slices.DeleteFunc(slices.Clone(e.CPUs), func(cpu int) bool { return cpu == spec.AnyCPU })
	if len(e.CPUs) == 0 {
		workers = allowed[len(allowed)-1:]
	}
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
