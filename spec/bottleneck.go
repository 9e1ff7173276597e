package spec

import (
	"cmp"
	"errors"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/framing"
	"github.com/weir-router/weir/internal/trace"
)

// Bounds on a bottleneck.
const (
	minRate   = aqm.Kbit
	maxRate   = 400 * aqm.Gbit
	maxDelay  = 10 * time.Second
	maxBurst  = 256 << 20
	maxFrames = 4_000_000
)

// Bottleneck describes what a packet passes on its way out of a port: a managed
// queue, a token bucket and a delay line. A zero field is not given; with no
// Rate the port is not shaped. A shaped one that gives no Algorithm and no frame
// for a curve isolates flows, under [aqm.Default].
type Bottleneck struct {
	aqm.Params

	// Burst is how many bytes an idle link may send at once, besides one packet.
	Burst int
	// CatchUp is how much sending time is made good when the worker was kept
	// from running while packets waited.
	CatchUp time.Duration
	// Overhead is added to each frame's length when it is charged to the rate.
	Overhead int
	// Framing names the link in tc-cake's keywords, such as "docsis" or
	// "pppoe-ptm ether-vlan". With one, Overhead is added to the link's own, and both
	// to the length of the IP packet.
	Framing string
	// MPU is the least that a packet costs, in bytes. It replaces that of Framing.
	MPU int
	// DeviceQueue is the length, in packets, of a queue that the algorithm
	// cannot see, between it and the token bucket.
	DeviceQueue int
	// Wash clears each packet's DSCP as it leaves, after that has chosen its tin.
	Wash bool `json:",omitzero"`

	Delay time.Duration
	// DelayLimit is how many packets the delay line holds. When it is full,
	// packets wait in the queue.
	DelayLimit int

	// Trace, if it is not nil, takes the place of Rate, which Resolve sets to its mean.
	Trace       *Trace `json:",omitzero"`
	Impairments `json:"Impairments,omitzero"`
}

// Resolve returns b with every setting filled in, or an [*Error].
func (b Bottleneck) Resolve() (Bottleneck, error) {
	b, err := b.resolve()
	if err != nil {
		return b, err
	}
	return b, nil
}

// Frames returns the most packets that a resolved bottleneck holds at once.
func (b Bottleneck) Frames() int { return b.Limit + b.DeviceQueue + b.DelayLimit }

func (b Bottleneck) resolve() (Bottleneck, *Error) {
	if b.Trace != nil {
		b.Rate = b.Trace.MeanRate()
	}
	if err := cmp.Or(b.checkLink(), b.check()); err != nil {
		return b, err
	}
	if b.Rate > 0 && b.Algorithm == "" && !b.FrameGiven() {
		b.Isolate = cmp.Or(b.Isolate, aqm.IsolateFlows)
	}
	b.Count = cmp.Or(b.Count, b.defaultCount())
	var err error
	if b.Params, err = b.Params.Resolve(); err != nil {
		bad := &aqm.ParamError{Key: "aqm", Reason: err.Error()}
		errors.As(err, &bad)
		return b, errorf(bad.Key, "%s", bad.Reason)
	}
	if b.Rate > 0 {
		b.Burst = cmp.Or(b.Burst, max(int(b.Rate/8/10_000), 1)) // 100 µs
		b.CatchUp = cmp.Or(b.CatchUp, 10*time.Millisecond)
	}
	if b.Delay == 0 && b.Impairments == (Impairments{}) {
		b.DelayLimit = 0
	} else if b.DelayLimit == 0 {
		b.DelayLimit = b.defaultDelayLimit()
	}
	return b, nil
}

// defaultCount is bytes for a curve, unless the settings speak of packets by
// giving a threshold or a weight.
func (b Bottleneck) defaultCount() aqm.Count {
	info, _ := aqm.Lookup(string(cmp.Or(b.Algorithm, aqm.Default))) // Resolve reports a bad name
	pointsInPackets := len(b.Points) > 0 && b.Points[len(b.Points)-1].At > 1
	switch {
	case b.Rate == 0 || !info.HasCurve():
		return ""
	case b.MinTh != 0 || b.MaxTh != 0 || b.Weight != 0 || pointsInPackets:
		return aqm.CountPackets
	}
	return aqm.CountBytes
}

// defaultDelayLimit holds a full line of the smallest frames where that takes
// little memory, and always twice a full line of full-sized ones. An unshaped
// port is sized as if it ran at 1 Gbit/s.
func (b Bottleneck) defaultDelayLimit() int {
	bytes := float64(cmp.Or(b.Rate, aqm.Gbit))/8*(b.Delay+b.Jitter+b.CatchUp).Seconds()*(1+b.Duplicate) + float64(b.Burst)
	if b.Trace != nil { // whose peaks are far above its mean
		bytes = max(bytes, float64((*trace.Trace)(b.Trace).Peak(b.Delay+b.Jitter+b.CatchUp)*trace.OpportunityBytes))
	}
	return min(int(max(min(bytes/54, 32768), 2*bytes/1514))+64, maxFrames)
}

func (b Bottleneck) check() *Error {
	if _, err := framing.Parse(b.Framing); err != nil {
		return errorf("framing", "%v", err)
	}
	switch {
	case b.MPU < 0 || b.MPU > 256:
		return errorf("mpu", "%d is out of range; use from 0 to 256 bytes", b.MPU)
	case b.Rate != 0 && (b.Rate < minRate || b.Rate > maxRate):
		return errorf("rate", "%v is out of range; use a rate from %v to %v", b.Rate, minRate, maxRate)
	case b.Delay < 0 || b.Delay > maxDelay:
		return errorf("delay", "%v is out of range; use a delay from 0 to %v", b.Delay, maxDelay)
	case b.CatchUp < 0 || b.CatchUp > time.Second:
		return errorf("catch_up", "%v is out of range; use a time up to 1s", b.CatchUp)
	case b.Burst < 0 || b.Burst > maxBurst:
		return errorf("burst", "%d is out of range; use from 1 to %d bytes", b.Burst, maxBurst)
	case b.Overhead < -14 || b.Overhead > 256:
		return errorf("overhead", "%d is out of range; use from -14 to 256 bytes", b.Overhead)
	case b.DeviceQueue < 0 || b.DeviceQueue > maxFrames:
		return errorf("device_queue", "%d is out of range; use from 0 to %d packets", b.DeviceQueue, maxFrames)
	case b.DelayLimit < 0 || b.DelayLimit > maxFrames:
		return errorf("delay_limit", "%d is out of range; use from 1 to %d packets", b.DelayLimit, maxFrames)
	}
	return nil
}
