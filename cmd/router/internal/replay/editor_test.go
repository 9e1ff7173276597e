package replay

import (
	"bytes"
	"math/bits"
	"testing"
	"time"

	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/spec"
)

func TestSurvivorsAreDuplicatedAndCorruptedWhole(t *testing.T) {
	whole := bytes.Repeat([]byte{0xff}, 1250)
	in := &generated{n: 2000, make: func(i int) (time.Duration, []byte) { return time.Duration(i) * 2 * time.Millisecond, whole }}
	link, err := spec.Bottleneck{Delay: time.Second, Impairments: spec.Impairments{Loss: 0.1, Duplicate: 0.5, Corrupt: 0.5}}.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	var sent, flipped uint64
	result, err := Run(t.Context(), in, spec.Port{Bottleneck: link}, bottleneck.Subscribers{}, func(p pcap.Packet) error {
		sent, flipped = sent+1, flipped+8*uint64(len(whole))
		for _, b := range p.Data {
			flipped -= uint64(bits.OnesCount8(b))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	if p := result.Ports[0]; min(p.Corrupted, p.Duplicated, p.Drops.Loss) < 100 || flipped != p.Corrupted || sent != 2000+p.Duplicated-p.Drops.Loss {
		t.Errorf("%d packets have %d inverted bits, and the counters are %+v", sent, flipped, p)
	}
}
