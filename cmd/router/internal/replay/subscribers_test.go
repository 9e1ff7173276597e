package replay

import (
	"math"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/spec"
)

// Two bursts of a second each, at five times the plan, are a long time apart.
func TestACircuitKeepsItsPlanAcrossALongSilence(t *testing.T) {
	devices := filepath.Join(t.TempDir(), "ShapedDevices.csv")
	if err := os.WriteFile(devices, []byte("IPv6,Download Max,Upload Max\n2001:db8::/64,2,1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	data := craft.Packet{FromMAC: mac, ToMAC: mac, Tags: 2, From: netip.MustParseAddr("2001:db8:1::1"), To: netip.MustParseAddr("2001:db8::1")}.Bytes()
	link, err := spec.Bottleneck{Params: aqm.Params{Rate: aqm.Gbit, Algorithm: aqm.DropTail, Limit: 10}}.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	port := spec.Port{Bottleneck: link}
	who, _, err := Files{Subscribers: devices}.Load(port)
	if err != nil {
		t.Fatal(err)
	}
	for _, silence := range []time.Duration{time.Minute, 14 * year, 50 * year} {
		in := &generated{n: 2000, make: func(i int) (time.Duration, []byte) {
			return time.Duration(i)*time.Millisecond + time.Duration(i/1000)*silence, data
		}}
		result, err := Run(t.Context(), in, port, who, nil)
		if silence > longestWithCircuits {
			if err == nil || !strings.Contains(err.Error(), "over 15 years") {
				t.Errorf("%v: %v", silence, err)
			}
			continue
		}
		if err != nil {
			t.Fatal(err)
		}
		// Each burst sends 200 packets and then a full queue, in which a packet waits 50 ms.
		if c := result.Circuits[0].Down; math.Abs(float64(c.TxPackets)-420) > 4 || c.TxPackets+c.Drops != 2000 || math.Abs(c.DelaySeconds-0.05) > 0.004 {
			t.Errorf("%v: %+v", silence, c)
		}
	}
}
