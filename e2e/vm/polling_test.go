//go:build vm

package vm

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

// deferral returns the two settings that let busy polling stand in for a port's interrupts.
func deferral(t *testing.T, port string) []string {
	folder := "/sys/class/net/" + port
	return []string{read(t, folder+"/napi_defer_hard_irqs"), read(t, folder+"/gro_flush_timeout")}
}

func TestBusyPolling(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		for _, poll := range []string{"auto", "busy", "sleep"} {
			t.Run(poll, func(t *testing.T) {
				n := newNetwork(t, spec.Route)
				before := deferral(t, "lan")
				n.startZeroCopy(rate + " --poll " + poll).holdsRate()
				if poll != "sleep" && (!strings.Contains(n.logged("lan"), `"busy_poll":true`) || slices.Contains(deferral(t, "lan"), "0")) {
					t.Errorf("busy polling is off, or is not logged; the settings are %v", deferral(t, "lan"))
				}
				if poll == "sleep" && !slices.Equal(deferral(t, "lan"), before) {
					t.Error("interrupts are deferred for a worker that never polls")
				}
				n.stop()
				if after := deferral(t, "lan"); !slices.Equal(after, before) {
					t.Errorf("the settings were %v, and are left as %v", before, after)
				}
			})
		}
	})
}

// On Linux 6.1 a socket learns its NAPI id from its first packet. virtio-net's have
// one, and igb's do not, so deferring its interrupts would only add delay.
func TestInterruptsAreDeferredOnlyWithANAPIInstance(t *testing.T) {
	machine{kernel: linux61, ports: []nic{plainVirtio, igb}}.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route).start("lan wan").usesIO("xdp-copy", "xdp-copy")
		n.carries(16, sizesUpTo(1500, 50))
		time.Sleep(followTime)
		if lan, wan := deferral(t, "lan"), deferral(t, "wan"); slices.Contains(lan, "0") || !slices.Equal(wan, []string{"0", "0"}) {
			t.Errorf("virtio-net has %v, and igb %v", lan, wan)
		}
		n.carries(16, sizesUpTo(1500, 50))
	})
}

// interrupts returns how often each of a port's interrupts is raised while f runs.
func interrupts(t *testing.T, port string, f func()) []int {
	device, err := filepath.EvalSymlinks("/sys/class/net/" + port + "/device")
	must(t, err)
	if strings.HasPrefix(filepath.Base(device), "virtio") {
		device = filepath.Dir(device)
	}
	irqs, err := filepath.Glob(device + "/msi_irqs/*")
	if len(irqs) == 0 {
		t.Fatalf("%s has no interrupts: %v", port, err)
	}
	counts := make([]int, len(irqs))
	add := func(sign int) {
		for i, irq := range irqs {
			for text := range strings.SplitSeq(read(t, "/sys/kernel/irq/"+filepath.Base(irq)+"/per_cpu_count"), ",") {
				count, err := strconv.Atoi(text)
				must(t, err)
				counts[i] += sign * count
			}
		}
	}
	add(-1)
	f()
	add(+1)
	return counts
}

// few is more interrupts than igb's watchdog and some ARP raise in a test's time.
const few = 12

func TestIdleWorkerRaisesNoInterrupts(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route).startZeroCopy(rate)
		n.carries(16, sizesUpTo(1500, 7))
		time.Sleep(time.Second)
		counts := interrupts(t, "lan", func() { time.Sleep(3 * time.Second) })
		t.Log("interrupts in 3 s:", counts)
		if slices.Max(counts) > few {
			t.Error("an idle port keeps interrupting")
		}
	})
}

// The worker sleeps after each packet of one flow, and must not wake the queues
// that have none. igb has an interrupt for each direction of each queue. The flow
// accounts for three: both of the queue that receives it, and one for the replies.
func TestSleepWakesNoIdleQueue(t *testing.T) {
	igbMachine.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route).setQueues(4).startZeroCopy("")
		counts := interrupts(t, "lan", func() { n.client.run("ping -q -c 100 -i 0.02 -w 10 %v", n.server.address) })
		t.Log("interrupts for 100 pings:", counts)
		raised := slices.DeleteFunc(counts, func(count int) bool { return count <= few })
		if len(raised) == 0 || len(raised) > 3 {
			t.Errorf("%d interrupts kept being raised, not one to three", len(raised))
		}
	})
}

func TestIsolatedCPU(t *testing.T) {
	machine{ports: []nic{igb, igb}, cmdline: "isolcpus=1"}.run(t, func(t *testing.T) {
		onlyCPU := func(status string, cpu int) bool {
			return strings.Contains(read(t, status), fmt.Sprintf("Cpus_allowed_list:\t%d\n", cpu))
		}
		if !onlyCPU("/proc/self/status", 0) {
			t.Fatal("CPU 1 is not isolated")
		}
		n := newNetwork(t, spec.Route).startZeroCopy(rate + " --cpus 1")
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", n.router.Pid))
		must(t, err)
		pinned := slices.DeleteFunc(threads, func(status string) bool { return !onlyCPU(status, 1) })
		if len(pinned) != 1 || n.status().Workers[0].CPU != 1 {
			t.Errorf("%d threads are on the isolated CPU, and the workers are %v", len(pinned), n.status().Workers)
		}
		n.holdsRate()
	})
}
