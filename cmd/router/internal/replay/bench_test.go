package replay

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"runtime"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/spec"
)

// BenchmarkReplay reads captures of two lengths, at 1.2 times the link's rate.
func BenchmarkReplay(b *testing.B) {
	link, err := spec.Bottleneck{Params: aqm.Params{Algorithm: "red-le", Rate: 100 * aqm.Mbit}}.Resolve()
	if err != nil {
		b.Fatal(err)
	}
	for _, packets := range []int{200_000, 2_000_000} {
		b.Run(fmt.Sprint("packets=", packets), func(b *testing.B) {
			var file bytes.Buffer
			writer := pcap.NewWriter(&file, false)
			for i := range packets {
				if err := writer.Write(pcap.Packet{Time: time.Unix(0, int64(i)*100_000), Link: pcap.Ethernet, Data: make([]byte, 54), Length: 1500}); err != nil {
					b.Fatal(err)
				}
			}
			runtime.GC()
			b.ReportAllocs()
			for b.Loop() {
				reader, err := pcap.NewReader(bytes.NewReader(file.Bytes()))
				if err != nil {
					b.Fatal(err)
				}
				_, err = Run(context.Background(), Reading{MTU: 1500}.Arrivals(b.Context(), reader), spec.Port{Bottleneck: link}, bottleneck.Subscribers{}, pcap.NewWriter(io.Discard, false).Write)
				if err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N)/float64(packets), "ns/packet")
		})
	}
}
