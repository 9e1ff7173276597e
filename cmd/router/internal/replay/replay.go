// Package replay passes a capture through a bottleneck in virtual time.
package replay

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/control/portstatus"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// Result is what became of a capture.
type Result struct {
	Ports []status.Port `json:"ports"` // one; its avg_queue is the average at the last arrival
	// Seconds runs from the first arrival to the last, and the means are over it.
	Seconds   float64  `json:"seconds"`
	MeanQueue float64  `json:"mean_queue"`
	MeanAvg   float64  `json:"mean_avg"`
	Warnings  []string `json:"warnings,omitempty"`

	*status.Subscribers // nil if there are none. Their rates and delays cover the whole replay.
}

// Source gives packets until io.EOF or pcap.ErrCutShort.
type Source interface {
	Next() (pcap.Packet, error)
}

// The bottleneck is given each packet's headers as an Ethernet frame of the
// packet's full length. It reads no further than those headers.
type replay struct {
	port  spec.Port
	pool  *frame.Pool
	cache *frame.Cache
	link  *bottleneck.Bottleneck
	clock clock

	now time.Duration
	tuning
	// The integrals over time of the queue and the average, in packet-seconds.
	queueArea, avgArea float64

	emit      func(pcap.Packet) error
	originals []pcap.Packet // by slot; only if there is emit
	batch     [64]frame.Frame
}

// Run replays in through a resolved port, which needs a rate if it has subscribers.
// emit, if not nil, gets each survivor with its mark and the time at which it left.
func Run(ctx context.Context, in Source, port spec.Port, who bottleneck.Subscribers, emit func(pcap.Packet) error) (result Result, err error) {
	r := &replay{port: port, emit: emit, clock: clock{origin: epoch, longest: longest}}
	if who.Layout != nil {
		r.clock.longest = longestWithCircuits
	}
	holding := bottleneck.Limits(port.Bottleneck, who.Layout != nil)
	if r.pool, err = frame.NewPool(holding.Frames()+3, frame.HeadSize); err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, r.pool.Close()) }()
	r.cache = r.pool.NewCache()
	if r.link, err = bottleneck.New(port.Bottleneck, who, &r.pool.Memory, r.cache); err != nil {
		return result, err
	}
	r.link.UseEditor(editor{r})
	r.nextRetune = r.link.Tuning().Due()

	var received, bytes uint64
	for {
		p, err := in.Next()
		if errors.Is(err, pcap.ErrCutShort) {
			result.Warnings = append(result.Warnings, fmt.Sprintf("%v; the result covers the %d packets before that", err, received))
			break
		} else if errors.Is(err, io.EOF) {
			break
		}
		if received%4096 == 0 {
			err = errors.Join(err, ctx.Err())
		}
		if err != nil {
			return result, err
		}
		length, err := r.arrive(p)
		if err != nil {
			return result, err
		}
		received, bytes = received+1, bytes+uint64(length)
	}
	if result.Seconds = r.now.Seconds(); r.now > 0 {
		result.MeanQueue, result.MeanAvg = r.queueArea/result.Seconds, r.avgArea/result.Seconds
	}
	average, atLastArrival := r.link.Average(r.now), r.readCircuits()
	for r.link.Waiting() > 0 {
		if err := r.advance(r.link.Next()); err != nil {
			return result, err
		}
	}
	var state bottleneck.State
	r.link.State(r.now, &state)
	p := portstatus.OfBottleneck(port, &state)
	p.IO, p.Up, p.RxPackets, p.RxBytes, p.AvgQueue = "replay", true, received, bytes, average
	p.Limit = holding.Queued
	result.Ports, result.Warnings = []status.Port{p}, append(result.Warnings, r.clock.warnings()...)
	if atLastArrival != nil {
		err = result.addCircuits(atLastArrival, r.readCircuits())
	}
	return result, err
}

func (r *replay) arrive(p pcap.Packet) (length int, err error) {
	at, err := r.clock.place(p.Time)
	if err == nil {
		err = r.advance(at)
	}
	if err != nil {
		return 0, err
	}
	r.cache.Take(r.batch[:1])
	etherType, rest, length := p.Network()
	f := r.pool.Start(r.batch[0]).WithLen(length)
	head := r.pool.Head(f)
	*head = frame.Head{}
	binary.BigEndian.PutUint16(head[12:], etherType)
	copy(head[packet.EthernetSize:], rest)
	if r.emit != nil {
		r.keep(f, p)
	}
	if err := r.readyCurve(length); err != nil {
		return 0, err
	}
	r.batch[0] = f
	r.link.Enqueue(at, r.batch[:1])
	return length, r.advance(at)
}

// advance does, in order, all that falls due up to a time.
func (r *replay) advance(to time.Duration) error {
	for {
		switch next := max(r.link.Next(), r.now); {
		case r.link.Tuning() != nil && r.nextRetune <= min(next, to):
			r.moveTo(r.nextRetune)
			r.endPeriod(min(next, to))
		case next <= to:
			r.moveTo(next)
			if err := r.depart(r.batch[:r.link.Dequeue(r.now, r.batch[:])]); err != nil {
				return err
			}
		default:
			r.moveTo(to)
			return nil
		}
	}
}

func (r *replay) moveTo(now time.Duration) {
	if now == r.now {
		return
	}
	seconds, queue, avg := (now - r.now).Seconds(), r.link.Queue(), r.link.Average(r.now)
	r.queueArea += float64(queue) * seconds
	if queue == 0 && avg > 0 { // the average is decaying exponentially
		lifetime := -8 * float64(r.port.MeanPacket) / float64(r.port.Rate) / math.Log1p(-r.port.Weight)
		r.avgArea += (avg - r.link.Average(now)) * lifetime
	} else {
		r.avgArea += avg * seconds
	}
	r.now = now
}

func (r *replay) depart(frames []frame.Frame) error {
	defer r.cache.Free(frames)
	if r.emit == nil {
		return nil
	}
	for _, f := range frames {
		p := r.originals[r.pool.Slot(f)]
		_, rest, _ := p.Network()
		copy(rest, r.pool.Head(f)[packet.EthernetSize:]) // with any mark
		p.Time = r.clock.origin.Add(r.now)
		if err := r.emit(p); err != nil {
			return err
		}
	}
	return nil
}
