package e2e

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/lab"
)

// capture starts `router capture` into a file, and waits until it has begun.
func (n *network) capture(port string, flags ...string) (p *lab.Process, file string) {
	n.t.Helper()
	file = n.t.TempDir() + "/capture.pcapng"
	p = launch(n.t, n.Hub, binary, append([]string{"capture", port, "--control", n.router.Control, "--out", file}, flags...)...)
	eventually(n.t, patience, "the capture begins", func() bool { return strings.Contains(p.Output(), "capturing on") })
	return p, file
}

// labels counts a capture's packets that contain some bytes, by direction and comment.
func labels(t *testing.T, file string, containing []byte) map[string]uint64 {
	t.Helper()
	contents, err := os.ReadFile(file)
	must(t, err)
	reader, err := pcapgo.NewNgReader(bytes.NewReader(contents), pcapgo.DefaultNgReaderOptions)
	must(t, err)
	counts := map[string]uint64{}
	for {
		data, _, options, err := reader.ReadPacketDataWithOptions()
		if errors.Is(err, io.EOF) {
			return counts
		}
		if must(t, err); bytes.Contains(data, containing) {
			direction := map[pcapgo.NgEpbFlag]string{pcapgo.NgEpbFlagDirectionInbound: "in", pcapgo.NgEpbFlagDirectionOutbound: "out"}[options.Flags.Direction]
			counts[strings.Join(append([]string{direction}, options.Comments...), " ")]++
		}
	}
}

func TestCaptureLabelsEachPacketOnce(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		n := routed(t)
		ip(t, n.Hub, gateways+"\nroute add blackhole 198.19.0.0/24")
		n.start("--io", io, "--rate", "50kbit", "--ecn", "--min-th", "5", "--max-th", "60", "--limit", "70", "--weight", "0.02", "--aqm", "red")
		in, inFile := n.capture("a")
		out, outFile := n.capture("b")
		payload := bytes.Repeat([]byte("captured"), 100)
		p := craft.Packet{ToMAC: n.portMAC("a"), From: n.a.IPv4, TTL: 9, TOS: 2, Payload: payload}
		from := openTap(t, n.a)
		for _, step := range []struct {
			to      string
			packets int
		}{{"198.18.2.11", 400}, {"198.18.1.1", 2}, {"198.19.0.1", 3}} {
			p.To = netip.MustParseAddr(step.to)
			from.send(t, slices.Repeat([][]byte{p.Bytes()}, step.packets)...)
		}
		eventually(t, patience, "the last packets arrive", func() bool { return n.status().Ports[0].Drops.Blackhole == 3 })
		must(t, n.router.Set("b", "rate=50mbit"))
		eventually(t, patience, "the queue empties", func() bool { return new(n.out()).Waiting() == 0 })
		must(t, errors.Join(in.Stop(), out.Stop()))

		if got := labels(t, inFile, payload); got["in"] != 402 || got["in dropped: blackhole"] != 3 {
			t.Errorf("on the way in: %v", got)
		}
		p.To = netip.MustParseAddr("198.18.2.11")
		if got := labels(t, inFile, p.Bytes()); got["in"] != 400 {
			t.Errorf("%d of 400 packets were captured as they arrived, before the rewrite", got["in"])
		}
		got, b := labels(t, outFile, payload), n.out()
		dropped := got["out dropped: forced"] + got["out dropped: overflow"]
		if got["out marked: congestion experienced"] != b.Marked || b.Marked == 0 || dropped == 0 || got["out"]+b.Marked+dropped != 400 {
			t.Errorf("on the way out: %v, and %d were marked", got, b.Marked)
		}
	})
}

func TestCaptureIntoTcpdump(t *testing.T) {
	t.Parallel()
	needTools(t, "tcpdump")
	n := routed4(t).start().warm()
	s := n.startWholeStream(1, 1000, 100)
	p := launch(t, n.Hub, "sh", "-c", `"$0" capture b --control "$1" --count 20 | tcpdump -n -r -`, binary, n.router.Control)
	must(t, p.Result())
	if contains(t, p.Output(), "20 packets captured, 0 skipped"); strings.Count(p.Output(), "UDP, length 100") < 15 {
		t.Errorf("tcpdump saw:\n%s", p.Output())
	}
	s.arrivesWhole(t)
	out, err := try(t, n.Hub, "%s capture c --control %s", binary, n.router.Control)
	if contains(t, out, "the ports are a, b"); err == nil {
		t.Error("a port that is not there was captured")
	}
}

func TestAStuckCaptureSkipsPacketsAndHoldsUpNothing(t *testing.T) {
	t.Parallel()
	n := routed(t).start().warm()
	p, _ := n.capture("b")
	must(t, p.Signal(syscall.SIGSTOP))
	transfer(t, n.a.Host, n.b.Host, n.b.IPv4, 32<<20)
	must(t, p.Signal(syscall.SIGCONT))
	must(t, p.Stop())
	if !regexp.MustCompile(`captured, [1-9]\d+ skipped`).MatchString(p.Output()) {
		t.Errorf("no skipped packets were counted: %s", p.Output())
	}
	p, _ = n.capture("b")
	must(t, p.Signal(syscall.SIGSTOP))
	transfer(t, n.a.Host, n.b.Host, n.b.IPv4, 8<<20)
	n.stop() // which fails if it has to be killed
}
