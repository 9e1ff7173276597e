// Package doctor says what would stop or slow a router on this machine. It only reads.
package doctor

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/survey"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/plan"
	"github.com/weir-router/weir/spec"
)

// Level is how much a finding matters.
type Level string

// The levels.
const (
	OK   Level = "ok"
	Warn Level = "warn" // forwarding works, but is slower or not as expected
	Stop Level = "stop"
)

// Finding is the outcome of one check.
type Finding struct {
	Level Level  `json:"level"`
	Port  string `json:"port,omitempty"`
	Check string `json:"check"`
	Text  string `json:"text"`
	Fix   string `json:"fix,omitempty"`
}

// Findings are a whole examination.
type Findings []Finding

// Stops reports whether anything would stop the router.
func (all Findings) Stops() bool {
	return slices.ContainsFunc(all, func(f Finding) bool { return f.Level == Stop })
}

func (all Findings) String() string {
	var text strings.Builder
	for _, f := range all {
		fmt.Fprintf(&text, "%-5s %-22s %s\n", f.Level, strings.TrimSpace(f.Port+" "+f.Check), f.Text)
		if f.Fix != "" {
			fmt.Fprintf(&text, "%-28s fix: %s\n", "", f.Fix)
		}
	}
	return text.String()
}

type examination struct {
	spec.Router
	links    netdev.Links
	steering port.Steering
	found    survey.Findings
	port     string
	findings Findings
}

func (e *examination) add(level Level, check, fix, format string, args ...any) {
	e.findings = append(e.findings, Finding{level, e.port, check, fmt.Sprintf(format, args...), fix})
}

// Examine looks at the machine as a resolved description would use it.
func Examine(s spec.Router) Findings {
	e := &examination{Router: s}
	e.privileges()
	for _, cpu := range s.CPUs {
		if err := host.CheckCPU(cpu); err != nil {
			e.add(Stop, "cpus", "", "%v", err)
		}
	}
	switch priority, whyNot := host.WorkerPriority(s); {
	case whyNot == nil:
		e.add(OK, "priority", "", "the workers are real-time threads, at %d", priority)
	case s.Priority == spec.NoPriority:
		e.add(OK, "priority", "", "%v", whyNot)
	case s.Priority > 0:
		e.add(Stop, "priority", "", "%v", whyNot)
	default:
		e.add(Warn, "priority", "", "other processes can take the workers' CPUs, which loses packets: %v", whyNot)
	}
	var devices []netdev.Device
	for _, p := range s.Ports {
		e.port = p.Name
		d, err := netdev.Probe(p.Name)
		if err != nil {
			e.add(Stop, "interface", "", "%s", strings.TrimPrefix(err.Error(), p.Name+": "))
			continue
		}
		devices = append(devices, d)
	}
	e.links, _ = netdev.ListLinks() // if that fails, so has Probe
	e.steering = plan.Steering(s.Mode, devices, e.links)
	var surveyor survey.Surveyor
	e.found = surveyor.Survey(e.Mode, devices, e.links)
	_ = surveyor.Close() // it was only read
	for _, d := range devices {
		e.port = d.Name
		e.device(d)
	}
	e.port = ""
	e.subscribers(devices)
	e.path(devices)
	return e.findings
}

// withoutXDP is the level of something that rules XDP out.
func (e *examination) withoutXDP() Level {
	return map[spec.IO]Level{spec.XDP: Stop, spec.XDPCopy: Stop, spec.AutoIO: Warn, spec.Packet: OK}[e.IO]
}

func (e *examination) privileges() {
	var major, minor int
	if _, err := fmt.Sscanf(host.Release(), "%d.%d", &major, &minor); err == nil && major*100+minor < 515 {
		e.add(Stop, "kernel", "install Linux 5.15 or later", "Linux %s is too old", host.Release())
	} else {
		e.add(OK, "kernel", "", "Linux %s", host.Release())
	}
	switch {
	case !host.Capable(unix.CAP_NET_ADMIN) || !host.Capable(unix.CAP_NET_RAW):
		e.add(Stop, "privileges", host.GrantCommand(), "ports need CAP_NET_ADMIN and CAP_NET_RAW; run with sudo, or grant them")
	case host.InUserNamespace():
		e.add(e.withoutXDP(), "privileges", "run with sudo", "a user namespace allows AF_PACKET, and not XDP")
	case !host.MayLoadXDP():
		e.add(e.withoutXDP(), "privileges", host.GrantCommand(), "XDP needs CAP_BPF")
	default:
		e.add(OK, "privileges", "", "enough for XDP")
	}
	const usual = 512 << 20
	if limit := host.LockableMemory(); limit == math.MaxUint64 {
		e.add(OK, "locked memory", "", "no limit")
	} else if limit < usual {
		e.add(e.withoutXDP(), "locked memory", "ulimit -l unlimited", "the limit is %d MB, and XDP locks about 120 MB of frames or more", limit>>20)
	} else {
		e.add(OK, "locked memory", "", "the limit is %d MB", limit>>20)
	}
}
