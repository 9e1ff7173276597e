package config

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/units"
	"github.com/weir-router/weir/spec"
)

type port = spec.Port

var portKeys = []key[port]{
	field("name", "", trimmed, func(p *port) *string { return &p.Name }),
	{name: "rate", help: "shape to this rate, such as 100mbit", set: setRate, show: showRate},
	{name: "trace", help: "follow this Mahimahi trace, in place of a rate", set: setTrace, show: showTrace},
	field("burst", "bytes that an idle link may send at once (default: 100 µs of the rate)", size, func(p *port) *int { return &p.Burst }),
	field("catch_up", "sending time made good after a stall (default 10ms)", duration, func(p *port) *time.Duration { return &p.CatchUp }),
	field("overhead", "bytes charged for each frame besides its length", units.Bytes, func(p *port) *int { return &p.Overhead }),
	field("framing", "the link's framing in tc-cake's words, such as ethernet, docsis or pppoe-ptm", word, func(p *port) *string { return &p.Framing }),
	field("mpu", "the least bytes that a packet costs", units.Bytes, func(p *port) *int { return &p.MPU }),
	field("delay", "delay each packet by this, such as 20ms", units.Duration, func(p *port) *time.Duration { return &p.Delay }),
	field("delay_limit", "packets that the delay line holds", count, func(p *port) *int { return &p.DelayLimit }),
	field("jitter", "vary the delay by up to this either way, keeping the order", units.Duration, func(p *port) *time.Duration { return &p.Jitter }),
	shareField("loss", "lose this share of packets after the shaper, such as 1%", func(p *port) *float64 { return &p.Loss }),
	field("loss_burst", "mean length of a run of losses (default: losses are independent)", number, func(p *port) *float64 { return &p.LossBurst }),
	shareField("reorder", "share of packets that skip the delay", func(p *port) *float64 { return &p.Reorder }),
	shareField("duplicate", "share of packets that are sent twice", func(p *port) *float64 { return &p.Duplicate }),
	shareField("corrupt", "share of packets that have one bit inverted", func(p *port) *float64 { return &p.Corrupt }),
	field("device_queue", "packets in a hidden queue behind the algorithm", units.Count, func(p *port) *int { return &p.DeviceQueue }),
	field("limit", "packets that the queue holds", count, func(p *port) *int { return &p.Limit }),
	field("aqm", "the algorithm; 'router curve' lists them (default "+string(aqm.Default)+" with isolated flows, if there is a rate)", parseAlgorithm, func(p *port) *aqm.Algorithm { return &p.Algorithm }),
	field("isolate", "none, flows, hosts, sources or destinations: who gets a queue and an equal share (default flows if no aqm is named and for fq-codel, hosts for cake)", word, func(p *port) *aqm.Isolation { return &p.Isolate }),
	field("ecn", "mark ECN packets in place of early drops", units.Bool, func(p *port) *bool { return &p.ECN }),
	field("ingress", "the real bottleneck is before this one, so charge dropped packets to the rate too", units.Bool, func(p *port) *bool { return &p.Ingress }),
	field("wash", "clear each packet's DSCP as it leaves", units.Bool, func(p *port) *bool { return &p.Wash }),
	field("mean_packet", "bytes in a typical packet (default 1500)", size, func(p *port) *int { return &p.MeanPacket }),
	field("seed", "seed for the random numbers of the algorithm and the link", parseSeed, func(p *port) *uint64 { return &p.Seed }),

	numberOrTime("min_th", "average queue at which early drops start, in packets or as a time", func(p *port) (*float64, *time.Duration) { return &p.MinTh, &p.MinThTime }),
	numberOrTime("max_th", "average queue at which the curve ends, in packets or as a time", func(p *port) (*float64, *time.Duration) { return &p.MaxTh, &p.MaxThTime }),
	field("max_p", "the curve's scale (default 0.1 on one queue)", number, func(p *port) *float64 { return &p.MaxP }),
	numberOrTime("weight", "weight of each arrival in the average, or the time that it remembers", func(p *port) (*float64, *time.Duration) { return &p.Weight, &p.WeightTime }),
	field("grace", "drop nothing until a queue has stood above min_th for this long", duration, func(p *port) *time.Duration { return &p.Grace }),
	field("drop_gap", "least time between two drops or marks in one queue", duration, func(p *port) *time.Duration { return &p.DropGap }),
	field("queue_share", "part of the present queue that the curve reads on top of the average", number, func(p *port) *float64 { return &p.QueueShare }),
	field("spacing", "uniform or wait (default uniform on one queue)", word, func(p *port) *aqm.Spacing { return &p.Spacing }),
	field("count", "measure the queue in packets or bytes (default bytes, unless a threshold or weight is given as a number)", word, func(p *port) *aqm.Count { return &p.Count }),
	field("c", "base of the load exponent in esared, sared and fxred (default 2)", number, func(p *port) *float64 { return &p.C }),
	field("i", "exponent of smred (default 2)", number, func(p *port) *float64 { return &p.I }),
	field("gamma", "slope selector of dsred (default 0.96)", number, func(p *port) *float64 { return &p.Gamma }),
	field("alpha", "first shape of betared, or gain of pie", number, func(p *port) *float64 { return &p.Alpha }),
	field("beta", "second shape of betared, or gain of pie", number, func(p *port) *float64 { return &p.Beta }),
	field("load_window", "time over which load is measured (default 100ms)", duration, func(p *port) *time.Duration { return &p.LoadWindow }),
	field("curve", "expression for a custom curve, such as 'max_p * x^2'", trimmed, func(p *port) *string { return &p.Curve }),
	{name: "points", help: "corners of a custom curve, such as 0:0,0.5:0.1,1:1", set: setPoints, show: showPoints},
	field("target", "delay that codel, fq-codel, cake or pie aims for", duration, func(p *port) *time.Duration { return &p.Target }),
	field("interval", "interval of codel, fq-codel and cake (default 100ms)", duration, func(p *port) *time.Duration { return &p.Interval }),
	field("tupdate", "update period of pie (default 15ms)", duration, func(p *port) *time.Duration { return &p.TUpdate }),
	field("max_burst", "burst allowance of pie (default 150ms)", duration, func(p *port) *time.Duration { return &p.MaxBurst }),
	field("flows", "queues of fq-codel and cake (default 1024)", count, func(p *port) *int { return &p.Flows }),
	field("quantum", "bytes per turn in fq-codel (default 1514) and cake", size, func(p *port) *int { return &p.Quantum }),
	field("diffserv", "tins of cake: besteffort, diffserv3 or diffserv4 (default diffserv3)", word, func(p *port) *aqm.Diffserv { return &p.Diffserv }),
	field("ack_filter", "cake's filter: no-ack-filter, ack-filter or ack-filter-aggressive; or off, on, aggressive", parseAckFilter, func(p *port) *aqm.AckFilter { return &p.AckFilter }),
}

// numberOrTime makes a key whose value fills one field if it has a unit of time, and another if it has no unit.
func numberOrTime(name, help string, at func(*port) (*float64, *time.Duration)) key[port] {
	plain := field(name, help, number, func(p *port) *float64 { n, _ := at(p); return n })
	timed := field(name, help, duration, func(p *port) *time.Duration { _, d := at(p); return d })
	either := plain
	either.set = func(p *port, text string) error {
		if strings.HasSuffix(strings.ToLower(strings.TrimSpace(text)), "s") {
			return timed.set(p, text)
		}
		return plain.set(p, text)
	}
	either.show = func(p *port) (string, bool) {
		if text, zero := timed.show(p); !zero {
			return text, false
		}
		return plain.show(p)
	}
	return either
}

// parseAckFilter takes a switch's words as well as tc's.
func parseAckFilter(text string) (aqm.AckFilter, error) {
	on, notSwitch := units.Bool(text)
	filter, err := word[aqm.AckFilter](strings.ReplaceAll(text, "_", "-"))
	switch {
	case notSwitch == nil && on:
		return aqm.CarefulAckFilter, nil
	case notSwitch == nil:
		return aqm.NoAckFilter, nil
	case filter == "aggressive":
		return aqm.AggressiveAckFilter, nil
	}
	return filter, err
}

func parseRate(text string) (aqm.Rate, error) {
	if strings.EqualFold(text, "none") {
		return 0, nil
	}
	rate, _, err := units.Rate(text)
	if err == nil && rate <= 0 {
		err = fmt.Errorf(`%.40q would send nothing; for no shaping write "none"`, text)
	}
	return rate, err
}

func parseAlgorithm(text string) (aqm.Algorithm, error) {
	info, err := aqm.Lookup(text)
	if bad := (*aqm.ParamError)(nil); errors.As(err, &bad) {
		err = errors.New(bad.Reason)
	}
	return info.Name, err
}

func parseSeed(text string) (uint64, error) {
	if seed, err := strconv.ParseUint(strings.TrimSuffix(strings.TrimSpace(text), ".0"), 10, 63); err == nil {
		return seed, nil
	}
	return 0, fmt.Errorf("%.40q is not a seed; use a whole number from 0 to 2^63-1", text)
}

var pointPattern = regexp.MustCompile(`\[([^\[\],]+),([^\[\],]+),?\s*\]|([^\[\],:\s]+):([^\[\],:\s]+)`)

// setPoints reads [[0, 0], [1, 0.1]] or 0:0,1:0.1.
func setPoints(p *spec.Port, text string) error {
	bad := fmt.Errorf("%.60q is not a list of points; write it like [[0, 0], [0.5, 0.1], [1, 1]] or 0:0,0.5:0.1,1:1", text)
	if strings.Trim(pointPattern.ReplaceAllString(text, ""), "[], \t\n") != "" {
		return bad
	}
	for _, m := range pointPattern.FindAllStringSubmatch(text, -1) {
		at, err1 := units.Number(m[1] + m[3])
		probability, err2 := units.Number(m[2] + m[4])
		if err1 != nil || err2 != nil {
			return bad
		}
		p.Points = append(p.Points, aqm.Point{At: at, P: probability})
	}
	return nil
}

func showPoints(p *spec.Port) (string, bool) {
	pairs := [][2]float64{}
	for _, point := range p.Points {
		pairs = append(pairs, [2]float64{point.At, point.P})
	}
	return literal(pairs), len(pairs) == 0
}
