package replay

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/spec"
)

var origin = time.Unix(1_700_000_000, 0)

// generated is a capture of n packets, each made by a function.
type generated struct {
	i, n int
	make func(i int) (at time.Duration, data []byte)
}

func (g *generated) Next() (pcap.Packet, error) {
	if g.i == g.n {
		return pcap.Packet{}, io.EOF
	}
	at, data := g.make(g.i)
	g.i++
	return pcap.Packet{Time: origin.Add(at), Link: pcap.Ethernet, Data: data, Length: max(len(data), 1250)}, nil
}

// steady offers 1250-byte frames, of which 10 Mbit/s carries one a millisecond.
func steady(n int, load float64) *generated {
	return &generated{n: n, make: func(i int) (time.Duration, []byte) { return time.Duration(float64(i) * 1e6 / load), nil }}
}

func through(t *testing.T, in Source, link spec.Bottleneck, emit func(pcap.Packet) error) Result {
	t.Helper()
	link.Rate = 10 * aqm.Mbit
	link, err := link.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	result, err := Run(t.Context(), in, spec.Port{Bottleneck: link}, bottleneck.Subscribers{}, emit)
	if p := result.Ports; err != nil || p[0].RxPackets != p[0].TxPackets+p[0].Drops.Total() {
		t.Fatalf("%v: %+v", err, p)
	}
	return result
}

// dropRate is the share of packets that RED's spacing drops at a steady p.
func dropRate(p float64, spacing aqm.Spacing) float64 {
	if p < 1e-4 {
		return 0
	}
	meanGap := 0.0
	for count, surviving := 1.0, 1.0; surviving > 0; count++ {
		meanGap += surviving
		c := count * p
		if spacing == aqm.Wait {
			c--
		}
		if c >= 1 {
			surviving = 0
		} else if c >= 0 {
			surviving *= 1 - p/(1-c)
		}
	}
	return 1 / meanGap
}

func TestAverageSettlesWhereTheCurveDropsTheOverload(t *testing.T) {
	for _, info := range aqm.Algorithms() {
		for _, spacing := range []aqm.Spacing{aqm.Uniform, aqm.Wait} {
			for _, load := range []float64{1.04, 1.3} {
				if !info.HasCurve() || info.Name == "ared" {
					continue
				}
				t.Run(fmt.Sprint(info.Name, "/", spacing, "/", load), func(t *testing.T) {
					t.Parallel()
					p := aqm.Params{Algorithm: info.Name, Rate: aqm.Mbit, MinTh: 30, MaxTh: 90, Limit: 250, Weight: 0.05, Spacing: spacing, Curve: "0.4 * x^3"}
					table, err := aqm.Compile(p, load)
					if err != nil {
						t.Fatal(err)
					}
					want := 30.0
					for dropRate(table.At(want), spacing) < 1-1/load {
						want += 0.02
					}
					if got := through(t, steady(50_000, load), spec.Bottleneck{Params: p}, nil).MeanAvg; math.Abs(got/want-1) > 0.03 {
						t.Errorf("the average settled at %.2f, want %.2f", got, want)
					}
				})
			}
		}
	}
}

func TestAdaptiveREDCentresItsAverage(t *testing.T) {
	for _, spacing := range []aqm.Spacing{aqm.Uniform, aqm.Wait} {
		for _, load := range []float64{1.02, 1.15} {
			p := aqm.Params{Algorithm: "ared", MinTh: 30, MaxTh: 90, Weight: 0.01, Spacing: spacing}
			if got := through(t, steady(300_000, load), spec.Bottleneck{Params: p}, nil).MeanAvg; got < 53 || got > 68 {
				t.Errorf("%s at a load of %g: the average is %.1f, want 54 to 66", spacing, load, got)
			}
		}
	}
}

func TestDeparturesAreExact(t *testing.T) {
	sent := 0
	link := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Limit: 1000}, Burst: 1, Overhead: 1250 / 10, Delay: 7 * time.Millisecond, DeviceQueue: 5}
	through(t, steady(1000, 100), link, func(p pcap.Packet) error {
		if want := link.Delay + time.Duration(sent)*1100*time.Microsecond; (p.Time.Sub(origin) - want).Abs() > time.Microsecond {
			t.Fatalf("packet %d left at %v, want %v", sent, p.Time.Sub(origin), want)
		}
		sent++
		return nil
	})
	if sent != 1000 {
		t.Errorf("%d packets left", sent)
	}
}

func TestEveryAlgorithmMarksBehindTagsAndRepeatsForASeed(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var plain [6][]byte
	marked := map[string]bool{}
	for i := range plain {
		p := craft.Random(random)
		for p.From.Is4() != (i%2 == 0) {
			p = craft.Random(random)
		}
		p.Tags, p.TOS, p.Payload = i%3, 2, nil
		plain[i], p.TOS = p.Bytes(), 3
		marked[string(p.Bytes())] = true
	}
	for _, info := range aqm.Algorithms() {
		if info.Name == aqm.DropTail {
			continue
		}
		var files [2]bytes.Buffer
		for i := range files {
			// An overload that comes and goes, since marks do not slow a capture.
			in := &generated{n: 12000, make: func(i int) (time.Duration, []byte) {
				return time.Duration(i/2000)*2100*time.Millisecond + time.Duration(i%2000)*930*time.Microsecond, plain[i%len(plain)]
			}}
			seen, marks, w := map[string]bool{}, uint64(0), pcap.NewWriter(&files[i], false)
			link := spec.Bottleneck{Params: aqm.Params{Algorithm: info.Name, MinTh: 30, MaxTh: 120, ECN: true, Curve: "x", Seed: 5}}
			p := through(t, in, link, func(p pcap.Packet) error {
				if marked[string(p.Data)] {
					seen[string(p.Data)] = true
					marks++
				}
				return w.Write(p)
			}).Ports[0]
			if len(seen) != len(plain) || marks != p.Marked || p.Drops.Early > 0 && info.Name != aqm.PIEQueue {
				t.Errorf("%s: %d kinds of packet and %d packets left marked; %d marks and %+v counted", info.Name, len(seen), marks, p.Marked, p.Drops)
			}
		}
		if !bytes.Equal(files[0].Bytes(), files[1].Bytes()) {
			t.Errorf("%s: two runs differ", info.Name)
		}
	}
}

func TestFairQueueSeesInsidePPPoE(t *testing.T) {
	frameOf := func(port uint16, size int, tos uint8) []byte {
		plain := craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), FromPort: port, TOS: tos, Payload: make([]byte, size)}.Bytes()
		return slices.Concat(plain[:12], []byte{0x88, 0x64, 0x11, 0, 0, 1, byte((size + 30) >> 8), byte(size + 30), 0, 0x21}, plain[14:])
	}
	bulk, marked, small := frameOf(1, 1200, 2), frameOf(1, 1200, 3), frameOf(2, 30, 0)
	in := &generated{n: 2000, make: func(i int) (time.Duration, []byte) {
		return time.Duration(i) * 700 * time.Microsecond, map[bool][]byte{false: bulk, true: small}[i%25 == 0]
	}}
	var smalls, marks int
	var waited time.Duration
	link := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.FQCoDelQueue, ECN: true}}
	p := through(t, in, link, func(p pcap.Packet) error {
		if bytes.Equal(p.Data, small) {
			waited += p.Time.Sub(origin) - time.Duration(smalls)*25*700*time.Microsecond
			smalls++
		} else if bytes.Equal(p.Data, marked) {
			marks++
		}
		return nil
	}).Ports[0]
	if smalls != 80 || waited/80 > time.Millisecond || marks == 0 || p.Marked != uint64(marks) || p.Drops.Total() > 0 {
		t.Errorf("%d small packets waited %v in all; %d left marked, %d marks and %+v counted", smalls, waited, marks, p.Marked, p.Drops)
	}
}

func TestOneHugePacketDoesNotWeakenCoDel(t *testing.T) {
	var early [2]uint64
	for huge := range early {
		in := &generated{n: 8000, make: func(i int) (time.Duration, []byte) {
			if i == 0 {
				return 0, make([]byte, huge*65000)
			}
			return time.Second + time.Duration(i)*996*time.Microsecond, nil
		}}
		early[huge] = through(t, in, spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.CoDelQueue}}, nil).Ports[0].Drops.Early
	}
	if early[0] == 0 || early[1] != early[0] {
		t.Errorf("CoDel dropped %d packets, and %d after a huge one", early[0], early[1])
	}
}

func TestTimeThatStepsBackOrLeaps(t *testing.T) {
	times := []time.Duration{0, 10 * time.Millisecond, 9 * time.Millisecond, -time.Hour, -time.Hour + time.Second, 10 * 365 * 24 * time.Hour}
	want := []time.Duration{0, 10 * time.Millisecond, 11 * time.Millisecond, 12 * time.Millisecond, 1010 * time.Millisecond}
	var left []time.Duration
	in := &generated{n: len(times), make: func(i int) (time.Duration, []byte) { return times[i], nil }}
	result := through(t, in, spec.Bottleneck{Params: aqm.Params{Algorithm: "esared"}, Burst: 1}, func(p pcap.Packet) error {
		left = append(left, p.Time.Sub(origin).Round(time.Millisecond))
		return nil
	})
	if len(left) != len(times) || fmt.Sprint(left[:5]) != fmt.Sprint(want) || len(result.Warnings) != 2 {
		t.Errorf("packets left at %v, with the warnings %q", left, result.Warnings)
	}
}
