package config

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/framing"
	"github.com/weir-router/weir/internal/text/tcwords"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/text/units"
	"github.com/weir-router/weir/spec"
)

// doubts says, by key, why a valid value may not be what was meant, or returns "".
// Most are values that tc takes too, and reads otherwise.
var doubts = map[string]func(p *port, text string) string{
	"name": strayWord, "rate": doubtfulRate, "overhead": doubtfulOverhead,
	"loss": bareShare, "reorder": bareShare, "duplicate": bareShare, "corrupt": bareShare,
	"alpha": sixteenths, "beta": sixteenths, "limit": bytesForPackets,
	"min_th": func(p *port, text string) string { return cmp.Or(thousands(text), bytesForPackets(p, text)) },
	"max_th": func(p *port, text string) string { return cmp.Or(thousands(text), bytesForPackets(p, text)) },
	"loss_burst": func(p *port, _ string) string {
		if p.Loss == 0 {
			return "it has no effect without loss"
		}
		return ""
	},
}

// warnings are about settings that are valid and may not be what was meant.
func warnings(p *spec.Port, t tomlfile.Table) (all []string) {
	for _, s := range t.Entries {
		if doubt := doubts[s.Key]; doubt != nil {
			if why := doubt(p, strings.TrimSpace(s.Text)); why != "" {
				all = append(all, s.Errorf("%s", why).Error())
			}
		}
	}
	if p.MaxTh > float64(p.Limit) {
		all = append(all, t.Find("max_th").Errorf("%g is above limit, %d, so the queue overflows before the curve ends", p.MaxTh, p.Limit).Error())
	}
	return all
}

// strayWord finds a word of tc's among the interfaces of a command line.
func strayWord(_ *port, name string) string {
	likelyNames := []string{"lan", "internet", "metro", "regional", "satellite", "nat", "hosts", "ingress", "egress", "ethernet", "docsis", "atm", "ptm"}
	if advice := tcwords.Advice(name); advice != "" && !slices.Contains(likelyNames, strings.ToLower(name)) {
		return fmt.Sprintf("%q is taken for an interface; %s", name, advice)
	}
	return ""
}

func doubtfulRate(_ *port, text string) string {
	_, warning, _ := units.Rate(text) // fill has reported any error
	return warning
}

func bareShare(_ *port, text string) string {
	share, _ := units.Number(text)
	if share == 0 || strings.Contains(text, "%") {
		return ""
	}
	return fmt.Sprintf(`%s is read as %.12g%%, and netem would read it as %g%%; write "%.12[2]g%%" or "%[3]g%%"`, text, 100*share, share)
}

func doubtfulOverhead(p *port, _ string) string {
	link, _ := framing.Parse(p.Framing) // resolved, so known
	bare := [...]string{framing.NoCells: "noatm", framing.ATM: "atm", framing.PTM: "ptm"}[link.Cells]
	switch mpu := cmp.Or(p.MPU, link.MPU); {
	case p.Overhead == 0:
	case link.Overhead != 0:
		return fmt.Sprintf("%d is added to the %d of %s, so a packet costs %d bytes more than its IP length, where tc would charge %[1]d; "+
			"leave overhead out, or write the whole of it with framing=%[5]s and mpu=%[6]d", p.Overhead, link.Overhead, p.Framing, p.Overhead+link.Overhead, bare, mpu)
	case p.Framing == "" && (p.Algorithm == aqm.CakeQueue || mpu != 0):
		return fmt.Sprintf("%d is added to the frame, which is %d bytes more than the IP packet that tc-cake would add it to; "+
			"write framing=noatm for tc-cake's way, or framing=raw for this one", p.Overhead, packet.EthernetSize)
	}
	return ""
}

// sixteenths finds a gain of PIE in tc's unit. A short target does call for large gains.
func sixteenths(p *port, text string) string {
	gain, _ := units.Number(text)
	if p.Algorithm != aqm.PIEQueue || gain < 2 || gain > 32 || gain != math.Trunc(gain) || p.Target.Milliseconds() < 5 {
		return ""
	}
	return fmt.Sprintf("%g is read as in RFC 8033, and tc counts in sixteenths; for tc's %[1]g write %g", gain, gain/16)
}

// bytesForPackets finds a length that is likely in bytes, as tc's tbf and red have them.
func bytesForPackets(p *port, text string) string {
	const leastBytes, longestSeconds = 3000, 10
	packets, _ := units.Number(text)
	seconds := packets * float64(p.MeanPacket) * 8 / float64(p.Rate)
	info, _ := aqm.Lookup(string(p.Algorithm)) // resolved, so known
	if p.Rate == 0 || packets < leastBytes || seconds < longestSeconds || !info.HasCurve() && p.Algorithm != aqm.DropTail {
		return ""
	}
	return fmt.Sprintf("%s is read as packets, which take %.0f s to send; if it is bytes, as in tc's tbf and red, write %.0f", text, seconds, math.Ceil(packets/float64(p.MeanPacket)))
}

func thousands(text string) string {
	if digits, could := units.Thousands(text); could && strings.HasSuffix(digits, "00") {
		return fmt.Sprintf("the point in %q is read as a decimal point; if it marks thousands, write %s", text, digits)
	}
	return ""
}
