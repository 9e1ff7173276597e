package aqm

import (
	"cmp"
	"time"
)

// Spacing says how RED spreads its early drops.
type Spacing string

const (
	// Uniform makes the gap between drops uniform from 1 to 1/p packets.
	Uniform Spacing = "uniform"
	// Wait makes it uniform from 1/p to 2/p packets, as ns-3 does by default.
	Wait Spacing = "wait"
)

// Point is a corner of a custom curve. If no point of a curve has At above 1,
// At is x, the position between the thresholds. Otherwise it is an average in
// packets.
type Point struct{ At, P float64 }

// Params describes a queue and its algorithm. A zero field is not given, and
// [Params.Resolve] chooses it. An algorithm ignores fields that are not among
// its [Info.Keys].
type Params struct {
	Algorithm  Algorithm
	Rate       Rate
	Limit      int // packets
	MeanPacket int // bytes; turns Rate into packets per second
	ECN        bool
	Seed       uint64
	// Isolate stays empty unless it is given; see [Params.Isolation].
	Isolate Isolation

	// RED's frame.
	MinTh, MaxTh float64 // packets
	MaxP, Weight float64
	// MinThTime and MaxThTime give the thresholds as delays at Rate, and WeightTime gives the
	// time that the average remembers. Resolve sets MinTh, MaxTh and Weight from them.
	MinThTime, MaxThTime, WeightTime time.Duration `json:",omitzero"`
	Spacing                          Spacing
	// Count stays empty unless it is given, and then means CountPackets.
	Count Count
	// Grace is how long a queue must have stood above MinTh before anything is dropped.
	Grace time.Duration `json:",omitzero"`
	// DropGap is the least time from a drop or mark to the next. With one, those fall on a queue's
	// oldest packet, and past the curve's end the gap shrinks in place of forced drops.
	DropGap time.Duration `json:",omitzero"`
	// QueueShare is the part of the present queue that the curve reads on top of the average.
	QueueShare float64 `json:",omitzero"`

	// Shapes of single curves. Alpha and Beta are also PIE's gains.
	C, I, Gamma, Alpha, Beta float64
	LoadWindow               time.Duration
	Curve                    string
	Points                   []Point

	// CoDel, FQ-CoDel, PIE and CAKE.
	Target, Interval  time.Duration
	TUpdate, MaxBurst time.Duration
	Flows, Quantum    int
	Diffserv          Diffserv
	AckFilter         AckFilter

	// Ingress says that the queue sits behind the real bottleneck, as a download's does.
	// A dropped packet has then used the link, and is charged to the rate too.
	Ingress bool `json:",omitzero"`
}

// Resolve returns p with every parameter of its algorithm filled in, or a
// [*ParamError] for the first that makes no sense.
func (p Params) Resolve() (Params, error) {
	if p.Algorithm == "" {
		p.Algorithm = DropTail
		if p.Rate > 0 {
			p.Algorithm = Default
		}
	}
	entry, err := find(string(p.Algorithm))
	if err != nil {
		return p, err
	}
	p.Algorithm = entry.Name
	if p.Rate <= 0 && p.Algorithm != DropTail {
		return p, paramErrorf("aqm", "%s manages the queue in front of a shaper, and no rate is set; add one, such as rate = \"100mbit\"", p.Algorithm)
	}
	p.MeanPacket = cmp.Or(p.MeanPacket, 1500)
	if entry.curve != nil {
		p.defaultFrame()
	}
	if entry.defaults != nil {
		entry.defaults(&p)
	}
	if p.Limit == 0 && p.Grace > 0 && p.Isolation() != IsolateNone && entry.curve != nil {
		p.Limit = max(p.defaultLimit(), p.limitForBursts())
	}
	if p.Limit == 0 && p.Count == CountBytes && entry.curve != nil && !entry.readsLimit(&p) {
		p.Limit = max(p.defaultLimit(), p.limitForSmallPackets())
	}
	p.Limit = cmp.Or(p.Limit, p.defaultLimit())
	return p, p.validate(entry)
}

// packetRate is how many mean packets the link carries in a second.
func (p *Params) packetRate() float64 { return float64(p.Rate) / float64(8*p.MeanPacket) }

// limitForSmallPackets leaves room for twice max_th in 64-byte frames, so that in
// byte mode the curve acts before the limit does. Each packet reserves a frame of
// memory, hence the cap.
func (p *Params) limitForSmallPackets() int {
	return int(min(2*p.MaxTh*float64(p.MeanPacket)/64, 8192))
}

// limitForBursts leaves room for what arrives in a time of grace: 400 ms of mean packets, within bounds.
func (p *Params) limitForBursts() int { return int(min(max(0.4*p.packetRate(), 1024), 10240)) }

// defaultLimit leaves room for 50 ms of mean packets and for the whole curve.
func (p *Params) defaultLimit() int {
	if p.Rate == 0 {
		return 4096
	}
	return int(min(max(0.05*p.packetRate(), 4*p.MaxTh, 100), maxLimit))
}
