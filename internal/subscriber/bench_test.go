package subscriber

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// BenchmarkLoad reads circuits with an IPv4 host and an IPv6 prefix each, 50 to a node.
func BenchmarkLoad(b *testing.B) {
	for _, circuits := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(circuits), func(b *testing.B) {
			var devices, network strings.Builder
			devices.WriteString(head + ",sqm\r\n")
			for i := range circuits {
				fmt.Fprintf(&devices, "%d,\"%[1]d Mill Lane, Eastfield\",%[1]d,Router,AP %d,,10.%d.%d.%d,2001:db8:%x:%x00::/56,2.5,1,100,20,,\r\n", i, i/50, i>>16, i>>8&255, i&255, i>>8, i&255)
				if i%50 == 0 {
					fmt.Fprintf(&network, ",\n\"AP %d\": {\"downloadBandwidthMbps\": 500, \"uploadBandwidthMbps\": 100, \"type\": \"ap\"}", i/50)
				}
			}
			devicesPath, networkPath := filepath.Join(b.TempDir(), "ShapedDevices.csv"), filepath.Join(b.TempDir(), "network.json")
			for path, text := range map[string]string{devicesPath: devices.String(), networkPath: "{" + network.String()[1:] + "}"} {
				if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportAllocs()
			for b.Loop() {
				if tree, err := Load(devicesPath, networkPath); err != nil || len(tree.Circuits) != circuits {
					b.Fatal(err)
				}
			}
		})
	}
}
