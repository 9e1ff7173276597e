package work

import (
	"math"
	"math/bits"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

const (
	// TCPBatches is the length of a recording.
	TCPBatches = 1 << 18

	tcpWarmUp           = 1 << 20 // packets
	tcpLengths          = 4096
	fullFrame, ackFrame = 1514, 66
	flowRate            = 3.125e6 // bits a second: 16 flows at 50 Mbit/s
	roundTrip           = 0.04    // seconds
)

// TCP is the decision of a port with one queue and the default curve, under a model of Reno
// flows. One frame in four is a bare ACK. The model runs once, with the decision in
// its loop, and the queue that each batch finds is recorded. Run decides the
// recording again, so that the model is not timed. dpdk/tcp.h is its counterpart.
type TCP struct {
	Params      aqm.Params
	MeanAverage float64 // of RED's average over the recording
	DropShare   float64 // in the last Run

	curve  *decision.RED
	queue  decision.Ring
	batch  int
	frames [tcpLengths + 2*aqm.MaxBatch]frame.Frame
	trace  [TCPBatches]found
}

// found is the queue as a batch finds it.
type found struct {
	packets, bytes uint32
	idle           uint32 // nanoseconds
	first          uint32 // the index of the batch's first frame
}

// NewTCP records a port at a rate, whose packets arrive in batches of a power of two.
func NewTCP(rate aqm.Rate, batch int) (*TCP, error) {
	port, err := spec.Bottleneck{Params: aqm.Params{Rate: rate, Isolate: aqm.IsolateNone}}.Resolve()
	if err != nil {
		return nil, err
	}
	red, err := aqm.NewManager(port.Params)
	if err != nil {
		return nil, err
	}
	t := &TCP{Params: port.Params, curve: red.(*decision.RED), batch: batch}
	random := uint32(1)
	for i := range t.frames {
		random = random*1664525 + 1013904223
		t.frames[i] = frame.At(uint64(i)*2048, fullFrame)
		if random>>30 == 0 {
			t.frames[i] = t.frames[i].WithLen(ackFrame)
		}
	}
	t.record()
	return t, nil
}

// record runs the model, in bytes. window is the sum of the flows' windows. It grows
// by a frame for each flow in a round trip, and a drop, which is heard of about a
// round trip later, halves one flow's at its peak.
func (t *TCP) record() {
	rate, meanFrame := float64(t.Params.Rate), float64(frame.TotalLen(t.frames[:tcpLengths]))/tcpLengths
	flows, pipe := rate/flowRate, rate/8*roundTrip
	window := pipe
	var unheard, queue, idle float64
	for b := -tcpWarmUp / t.batch; b < TCPBatches; b++ {
		at := b & (TCPBatches - 1)
		t.trace[at] = found{uint32(math.Ceil(queue / meanFrame)), uint32(queue), uint32(8e9 * idle / rate), uint32(at * t.batch % tcpLengths)}
		dropped, _ := t.decide(t.trace[at:][:1])
		unheard += float64(bits.OnesCount64(dropped))
		if b >= 0 {
			t.MeanAverage += t.curve.Average(&t.queue.REDState, 0, 1) / TCPBatches
		}

		var offered, accepted float64
		for i, f := range t.frames[at*t.batch%tcpLengths:][:t.batch] {
			offered += float64(f.Len())
			accepted += float64(f.Len() * int(^dropped>>i&1))
		}
		trips := offered / window
		heard, sent := unheard*min(trips, 1), trips*(pipe+queue+accepted/2)
		queue, idle = max(queue+accepted-sent, 0), max(sent-queue-accepted, 0)
		window = (window + trips*flows*fullFrame) / (1 + heard/(1.5*flows))
		unheard -= heard
	}
}

// Run decides some batches of the recording, which repeats.
func (t *TCP) Run(batches int) {
	total := 0
	for left := batches; left > 0; left -= TCPBatches {
		_, drops := t.decide(t.trace[:min(left, TCPBatches)])
		total += drops
	}
	t.DropShare = float64(total) / float64(batches*t.batch)
}

// decide makes the calls that a port's single queue makes, which unlike aqm.RED.Decide count
// bytes. It returns the set of the last batch's drops, and the number of all.
func (t *TCP) decide(batches []found) (last uint64, drops int) {
	curve, queue := t.curve, &t.queue
	for i := range batches {
		q := &batches[i]
		queue.Emptied(0) // heeded only at an empty queue
		queue.Packets, queue.Bytes, last = int(q.packets), int(q.bytes), 0
		if !curve.Decide(queue, time.Duration(q.idle), decision.LengthsOf(t.framesOf(q))) {
			last = uint64(queue.Verdicts.Dropped())
			drops += bits.OnesCount64(last)
		}
	}
	return last, drops
}

// framesOf returns a batch's frames. The masks spare the timed loop its bounds checks.
func (t *TCP) framesOf(q *found) []frame.Frame {
	room := (*[2 * aqm.MaxBatch]frame.Frame)(t.frames[q.first&(tcpLengths-1):])
	return room[:t.batch&(len(room)-1)]
}
