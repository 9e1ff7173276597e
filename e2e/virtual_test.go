package e2e

import (
	"bytes"
	"cmp"
	bin "encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/weir-router/weir/internal/nettest/craft"
)

// These tests check rates and delays with `router replay`, where no noise reaches them.

// steadyFlow offers frames of one size at a rate. Flow i goes to 198.19.0.i+1.
type steadyFlow struct {
	size int
	mbit float64
}

// service is what a flow got in the second half of a replay.
type service struct {
	mbit, loss float64
	delay      time.Duration // the mean
}

// serve replays flows through a port for a time.
func serve(t *testing.T, flags string, over time.Duration, flows ...steadyFlow) []service {
	t.Helper()
	type arrival struct {
		at   time.Duration
		flow int
	}
	var arrivals []arrival
	headers, offered := make([][]byte, len(flows)), make([]float64, len(flows))
	const flowAt, timeAt = 42, 43 // in the UDP payload
	for i, f := range flows {
		to := netip.AddrFrom4([4]byte{198, 19, 0, byte(1 + i)})
		headers[i] = craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: to, TTL: 9, FromPort: 2000, ToPort: 9, Payload: make([]byte, f.size-42)}.Bytes()[:60]
		headers[i][flowAt] = byte(i)
		gap := float64(f.size) * 8e3 / f.mbit
		for at := gap * float64(i) / float64(len(flows)); at < float64(over); at += gap {
			arrivals = append(arrivals, arrival{time.Duration(at), i})
		}
	}
	slices.SortStableFunc(arrivals, func(a, b arrival) int { return cmp.Compare(a.at, b.at) })
	var capture bytes.Buffer
	origin, writer := time.Unix(1e9, 0), pcapgo.NewWriterNanos(&capture)
	must(t, writer.WriteFileHeader(60, layers.LinkTypeEthernet))
	for _, a := range arrivals {
		bin.BigEndian.PutUint64(headers[a.flow][timeAt:], uint64(a.at))
		must(t, writer.WritePacket(gopacket.CaptureInfo{Timestamp: origin.Add(a.at), CaptureLength: 60, Length: flows[a.flow].size}, headers[a.flow]))
		if a.at >= over/2 {
			offered[a.flow]++
		}
	}

	path := filepath.Join(t.TempDir(), "out.pcap")
	replay := exec.Command(binary, append([]string{"replay", "-", "--out", path}, strings.Fields(flags)...)...)
	replay.Stdin = &capture
	if out, err := replay.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	survivors, err := os.ReadFile(path)
	must(t, err)
	reader, err := pcapgo.NewReader(bytes.NewReader(survivors))
	must(t, err)
	got, passed := make([]service, len(flows)), make([]float64, len(flows))
	for {
		data, info, err := reader.ZeroCopyReadPacketData()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		i, arrived, left := data[flowAt], time.Duration(bin.BigEndian.Uint64(data[timeAt:])), info.Timestamp.Sub(origin)
		if left >= over/2 && left < over {
			got[i].mbit += float64(info.Length) * 8 / (over / 2).Seconds() / 1e6
		}
		if arrived >= over/2 {
			passed[i]++
			got[i].delay += left - arrived
		}
	}
	for i := range got {
		got[i].loss, got[i].delay = 1-passed[i]/offered[i], got[i].delay/time.Duration(max(passed[i], 1))
	}
	return got
}

func TestVirtualRateAndDelay(t *testing.T) {
	t.Parallel()
	for _, mbit := range []float64{1, 10, 100, 1000, 10_000} {
		over := time.Duration(float64(100*time.Second) / mbit)
		flags := fmt.Sprintf("--rate %gmbit --aqm droptail --limit 100 --delay 25ms", mbit)
		if got := serve(t, flags+" --delay 0", over, steadyFlow{1514, 2 * mbit})[0]; math.Abs(got.mbit/mbit-1) > 0.001 {
			t.Errorf("an overload got %.4f of %g Mbit/s", got.mbit, mbit)
		}
		if got := serve(t, flags, over, steadyFlow{1514, mbit / 2})[0]; got.loss != 0 || (got.delay-25*time.Millisecond).Abs() > time.Microsecond {
			t.Errorf("half of %g Mbit/s got %+v", mbit, got)
		}
	}
}

func TestVirtualDelayTargets(t *testing.T) {
	t.Parallel()
	for name, target := range map[string]time.Duration{"codel": 5 * time.Millisecond, "fq-codel": 5 * time.Millisecond, "pie": 15 * time.Millisecond} {
		got := serve(t, "--rate 20mbit --aqm "+name, 30*time.Second, steadyFlow{1514, 20.1}, steadyFlow{98, 0.01})
		t.Logf("%s: %+v", name, got)
		if bulk, ping := got[0], got[1]; bulk.mbit < 19.9 || bulk.delay < target/2 || bulk.delay > target*3/2 || name == "fq-codel" && ping.delay > time.Millisecond {
			t.Errorf("%s: the bulk flow got %+v, and the sparse one %+v", name, bulk, ping)
		}
	}
}

func TestVirtualIsolatedPingsSurviveASlowLink(t *testing.T) {
	t.Parallel()
	for _, mbit := range []float64{1, 0.256, 0.064} {
		flows := append(slices.Repeat([]steadyFlow{{1514, mbit / 3}}, 4), steadyFlow{98, 10 * 98 * 8 / 1e6})
		got := serve(t, fmt.Sprintf("--rate %gmbit --isolate flows", mbit), 2*time.Minute, flows...)
		used := 0.0
		for _, s := range got {
			used += s.mbit / mbit
		}
		if t.Logf("%g: %.3f %+v", mbit, used, got[4]); got[4].loss >= 0.02 || used < 0.99 {
			t.Errorf("at %g Mbit/s the pings got %+v, with %.3f of the link in use", mbit, got[4], used)
		}
	}
}

func TestVirtualDefaultQueueSparesAcksBesideAnUpload(t *testing.T) {
	t.Parallel()
	got := serve(t, "--rate 5mbit", 20*time.Second, steadyFlow{1514, 4.2}, steadyFlow{66, 1.1})
	if t.Logf("%+v", got); got[0].mbit < 3.8 || got[1].loss > got[0].loss/10 {
		t.Errorf("the upload got %+v, and the ACKs %+v", got[0], got[1])
	}
}

func TestVirtualPlans(t *testing.T) {
	t.Parallel()
	files := &isp{&network{t: t}, filepath.Join(t.TempDir(), "ShapedDevices.csv"), filepath.Join(t.TempDir(), "network.json")}
	flags := fmt.Sprintf("--subscribers %s --topology %s ", files.devices, files.topology)

	// Equal maximums share the rest equally, whatever each offers.
	files.write(node("AP", 40), "capped,AP,198.19.0.1,,2,4,", "gold,AP,198.19.0.2,,14,50,", "greedy,AP,198.19.0.3,,2,50,", "quiet,AP,198.19.0.4,,0,10,")
	got := serve(t, flags+"--rate 1gbit", 4*time.Second, steadyFlow{1514, 5}, steadyFlow{1514, 30}, steadyFlow{1514, 60}, steadyFlow{98, 0.04})
	t.Logf("%+v", got)
	if capped, gold, greedy, ping := got[0].mbit, got[1].mbit, got[2].mbit, got[3]; capped < 2 || capped > 4.01 || math.Abs(gold-greedy-12) > 0.3 ||
		math.Abs(capped+gold+greedy-40) > 0.2 || ping.loss > 0 || ping.delay > 10*time.Millisecond {
		t.Errorf("on a full node the circuits got %+v", got)
	}

	files.write("", "known,,198.19.0.1,,0,5,")
	got = serve(t, flags+"--rate 20mbit", 4*time.Second, steadyFlow{1514, 6}, steadyFlow{1514, 40})
	if t.Logf("%+v", got); math.Abs(got[0].mbit-5) > 0.1 || math.Abs(got[1].mbit-15) > 0.1 {
		t.Errorf("a circuit of 5 Mbit/s got %+v, and a flood of the default class %+v", got[0], got[1])
	}
}
