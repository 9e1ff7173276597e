package aqm

import (
	"cmp"
	"math"
	"strconv"
	"time"
)

// FrameGiven reports whether p gives a threshold, a weight or points. The curve then runs in
// the papers' frame, and gets no grace, gap or share of the queue that was not given too.
func (p Params) FrameGiven() bool {
	return p.MinTh != 0 || p.MaxTh != 0 || p.Weight != 0 || p.MinThTime != 0 || p.MaxThTime != 0 || p.WeightTime != 0 || len(p.Points) > 0
}

// packetsIn returns the threshold that stands for a delay.
func (p *Params) packetsIn(delay time.Duration) float64 {
	return min(max(delay.Seconds()*p.packetRate(), minThreshold), maxThreshold)
}

// weightFor returns the weight of an average that remembers a time.
func (p *Params) weightFor(memory time.Duration) float64 {
	return max(-math.Expm1(-1/(memory.Seconds()*p.packetRate())), minWeight)
}

func (p *Params) defaultFrame() {
	if p.Isolation() != IsolateNone && !p.FrameGiven() {
		p.frameForFlows()
		return
	}
	if p.MinThTime > 0 {
		p.MinTh = p.packetsIn(p.MinThTime)
	}
	if p.MaxThTime > 0 {
		p.MaxTh = p.packetsIn(p.MaxThTime)
	}
	if p.WeightTime > 0 {
		p.Weight = p.weightFor(p.WeightTime)
	}
	p.papersFrame()
}

// The frame for flows comes from the search that docs/results.md describes.
const (
	flowsMinTh      = 1600 * time.Microsecond
	flowsLeastMinTh = 0.85 // packets
	flowsSpan       = 5    // max_th over min_th
	flowsMemory     = 6 * time.Second
	flowsMaxP       = 0.003
	flowsGrace      = 35 * time.Millisecond
	flowsDropGap    = 70 * time.Millisecond
	flowsShare      = 0.07
)

// frameForFlows keeps both thresholds below a given limit.
func (p *Params) frameForFlows() {
	p.MinTh = min(max(p.packetsIn(flowsMinTh), flowsLeastMinTh), maxThreshold/(flowsSpan+1))
	if p.Limit > 0 {
		p.MinTh = min(p.MinTh, float64(p.Limit)/(flowsSpan+1))
	}
	p.MinTh, p.MaxTh, p.Weight = threeDigits(p.MinTh), threeDigits(flowsSpan*p.MinTh), threeDigits(p.weightFor(flowsMemory))
	p.MaxP, p.Spacing = cmp.Or(p.MaxP, flowsMaxP), cmp.Or(p.Spacing, Wait)
	p.Grace, p.DropGap, p.QueueShare = cmp.Or(p.Grace, flowsGrace), cmp.Or(p.DropGap, flowsDropGap), cmp.Or(p.QueueShare, flowsShare)
}

// threeDigits rounds a default that people will read.
func threeDigits(v float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64) // which has just been printed
	return rounded
}

// papersFrame puts the thresholds at 5 and 15 ms of queue, and lets the average
// remember 25 ms. A threshold that is given sets the other, and a given limit keeps both below it.
func (p *Params) papersFrame() {
	if p.Algorithm == Custom && pointsInPackets(p.Points) {
		p.MinTh = cmp.Or(p.MinTh, max(p.Points[0].At, minThreshold))
		p.MaxTh = cmp.Or(p.MaxTh, p.Points[len(p.Points)-1].At)
	}
	if p.MinTh == 0 {
		p.MinTh = min(max(4, math.Round(0.005*p.packetRate())), maxThreshold/3)
		if p.MaxTh != 0 {
			p.MinTh = p.MaxTh / 3
		} else if p.Limit != 0 {
			p.MinTh = min(p.MinTh, float64(p.Limit)/4)
		}
	}
	p.MaxTh = cmp.Or(p.MaxTh, min(3*p.MinTh, maxThreshold))
	p.MaxP = cmp.Or(p.MaxP, 0.1)
	p.Weight = cmp.Or(p.Weight, min(p.weightFor(25*time.Millisecond), 0.05))
	p.Spacing = cmp.Or(p.Spacing, Uniform)
}
