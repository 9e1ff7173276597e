package aqm

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/decision"
)

// Bounds that keep the fixed-point arithmetic exact enough and in range.
const (
	minThreshold = 0.01
	maxThreshold = 1_000_000
	maxLimit     = decision.MaxQueue
	minWeight    = 1e-8
)

// ParamError says what is wrong with one parameter and how to mend it.
type ParamError struct {
	Key    string // as in the configuration file, such as "min_th"
	Reason string
}

func (e *ParamError) Error() string { return e.Key + ": " + e.Reason }

func paramErrorf(key, format string, args ...any) error {
	return &ParamError{Key: key, Reason: fmt.Sprintf(format, args...)}
}

func within[T int | float64 | time.Duration](key string, value, low, high T) error {
	if value >= low && value <= high { // false for NaN
		return nil
	}
	show := func(v T) string {
		if f, ok := any(v).(float64); ok && f == math.Trunc(f) && math.Abs(f) < 1e15 {
			return fmt.Sprintf("%.0f", f)
		}
		return fmt.Sprint(v)
	}
	return paramErrorf(key, "%s is out of range; use a value from %s to %s", show(value), show(low), show(high))
}

func oneOf[T ~string](key string, value T, choices ...T) error {
	if slices.Contains(choices, value) {
		return nil
	}
	return paramErrorf(key, "%.40q is not a choice; use one of %q", value, choices)
}

func (p *Params) validate(entry *algorithm) error {
	mostGain := 100.0
	if entry.Name == PIEQueue { // its gains grow as its target shrinks
		mostGain = 10_000
	}
	ranges := map[string]error{
		"min_th":      within("min_th", p.MinTh, minThreshold, maxThreshold),
		"max_th":      within("max_th", p.MaxTh, minThreshold, maxThreshold),
		"max_p":       within("max_p", p.MaxP, 1e-6, 1),
		"weight":      within("weight", p.Weight, minWeight, 1),
		"grace":       within("grace", p.Grace, 0, time.Minute),
		"drop_gap":    within("drop_gap", p.DropGap, 0, time.Minute),
		"queue_share": within("queue_share", p.QueueShare, 0, 1),
		"c":           within("c", p.C, 2, 100),
		"i":           within("i", p.I, 2, 100),
		"gamma":       within("gamma", p.Gamma, 1e-6, 1),
		"alpha":       within("alpha", p.Alpha, 0.001, mostGain),
		"beta":        within("beta", p.Beta, 0.001, mostGain),
		"load_window": within("load_window", p.LoadWindow, 10*time.Millisecond, time.Minute),
		"target":      within("target", p.Target, 10*time.Microsecond, 10*time.Second),
		"interval":    within("interval", p.Interval, 100*time.Microsecond, time.Minute),
		"tupdate":     within("tupdate", p.TUpdate, 10*time.Microsecond, time.Second),
		"max_burst":   within("max_burst", p.MaxBurst, 10*time.Microsecond, time.Minute),
		"flows":       within("flows", p.Flows, 1, 65536),
		"quantum":     within("quantum", p.Quantum, 64, 65536),
		"count":       oneOf("count", cmp.Or(p.Count, CountPackets), CountPackets, CountBytes),
		"diffserv":    oneOf("diffserv", p.Diffserv, BestEffort, Diffserv3, Diffserv4),
		"ack_filter":  oneOf("ack_filter", p.AckFilter, NoAckFilter, CarefulAckFilter, AggressiveAckFilter),
	}
	if err := oneOf("isolate", p.Isolation(), IsolateNone, IsolateFlows, IsolateHosts, IsolateSources, IsolateDestinations); err != nil {
		return err
	}
	if p.Rate <= 0 && p.Isolation() != IsolateNone {
		return paramErrorf("isolate", "flows are isolated in the queue in front of a shaper, and no rate is set; add one, such as rate = \"100mbit\"")
	}
	if err := within("mean_packet", p.MeanPacket, 20, 65535); err != nil {
		return err
	}
	for _, key := range entry.Keys {
		if err := ranges[key]; err != nil {
			return err
		}
	}
	if err := within("limit", p.Limit, 1, maxLimit); err != nil {
		return err
	}
	if entry.curve != nil {
		if err := p.validateFrame(); err != nil {
			return err
		}
	}
	if entry.check != nil {
		return entry.check(p)
	}
	return nil
}

func (p *Params) validateFrame() error {
	switch {
	case p.MaxTh-p.MinTh < minThreshold:
		return paramErrorf("min_th", "%g is not below max_th, %g; dropping starts at min_th and rises towards max_th, so lower min_th or raise max_th", p.MinTh, p.MaxTh)
	case p.MinTh >= float64(p.Limit):
		return paramErrorf("min_th", "%g is not below limit, %d, so the curve would never act; lower min_th or raise limit", p.MinTh, p.Limit)
	case !slices.Contains([]Spacing{Uniform, Wait}, p.Spacing):
		return paramErrorf("spacing", "%q is not a spacing; use %q or %q", p.Spacing, Uniform, Wait)
	}
	return nil
}

func needWideThresholds(p *Params) error {
	if p.MaxTh > 2*p.MinTh {
		return nil
	}
	return paramErrorf("max_th", "%s needs max_th above twice min_th, or its knee falls outside the thresholds; raise max_th from %g to over %g, or lower min_th", p.Algorithm, p.MaxTh, 2*p.MinTh)
}

func needRoomAboveMaxTh(p *Params) error {
	if float64(p.Limit) > p.MaxTh {
		return nil
	}
	return paramErrorf("limit", "the %s curve runs up to limit, so limit (%d) must be above max_th (%g); raise limit or lower max_th", p.Algorithm, p.Limit, p.MaxTh)
}

func needTargetInsideInterval(p *Params) error {
	if p.Target < p.Interval {
		return nil
	}
	return paramErrorf("target", "%v is not below interval, %v; RFC 8289 advises 5%% to 10%% of the interval", p.Target, p.Interval)
}
