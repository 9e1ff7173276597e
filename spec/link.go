package spec

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/trace"
)

// Impairments is what the link does to packets that have left the token bucket.
// Shares are from 0 to 1, and the choices follow from the bottleneck's Seed.
type Impairments struct {
	// Loss is the share of packets that are lost.
	Loss float64
	// LossBurst is the mean length of a run of losses. At 0, losses are independent.
	LossBurst float64
	// Jitter varies each packet's delay by up to this, either way. Packets keep their order.
	Jitter time.Duration
	// Reorder is the share of packets that skip the delay.
	Reorder float64
	// Duplicate is the share of packets that are sent twice.
	Duplicate float64
	// Corrupt is the share of packets that have one bit inverted.
	Corrupt float64
}

// Trace is a rate that varies: a Mahimahi packet-delivery trace.
type Trace trace.Trace

// ReadTrace reads a trace from a file. An error names the line.
func ReadTrace(path string) (*Trace, error) {
	t, err := trace.Read(path)
	return (*Trace)(t), err
}

// String returns where the trace came from, or "" if t is nil.
func (t *Trace) String() string {
	if t == nil {
		return ""
	}
	return (*trace.Trace)(t).Name()
}

// MeanRate returns the rate over one round of the trace.
func (t *Trace) MeanRate() aqm.Rate { return aqm.Rate((*trace.Trace)(t).MeanRate()) }

func (b Bottleneck) checkLink() *Error {
	const maxLossBurst = 1e6
	for _, share := range []struct {
		key   string
		value float64
	}{{"loss", b.Loss}, {"reorder", b.Reorder}, {"duplicate", b.Duplicate}, {"corrupt", b.Corrupt}} {
		if !(share.value >= 0 && share.value <= 1) {
			return errorf(share.key, "%g%% is out of range; use a share from 0%% to 100%%", 100*share.value)
		}
	}
	switch {
	case b.Trace != nil && (b.Trace.MeanRate() < minRate || b.Trace.MeanRate() > maxRate):
		return errorf("trace", "its mean rate is %v, and must be from %v to %v; are its times in milliseconds?", b.Trace.MeanRate(), minRate, maxRate)
	case b.Jitter < 0 || b.Jitter > maxDelay:
		return errorf("jitter", "%v is out of range; use a time from 0 to %v", b.Jitter, maxDelay)
	case b.Reorder > 0 && b.Delay == 0:
		return errorf("reorder", `a reordered packet skips the delay, and there is none; add one, such as delay = "10ms"`)
	case b.LossBurst == 0:
	case !(b.LossBurst >= 1 && b.LossBurst <= maxLossBurst):
		return errorf("loss_burst", "%g is out of range; use a mean run of 1 to %.0f packets", b.LossBurst, maxLossBurst)
	case b.Loss > b.LossBurst/(b.LossBurst+1): // at least one packet passes between runs
		return errorf("loss_burst", "runs of %g packets can lose at most %.4g%%; lengthen them, lower loss, or leave this out", b.LossBurst, 100*b.LossBurst/(b.LossBurst+1))
	}
	return nil
}
