package aqm

// Count says how RED measures a queue.
type Count string

const (
	// CountPackets takes all packets to be alike.
	CountPackets Count = "packets"
	// CountBytes measures the queue in bytes, with thresholds in packets of
	// MeanPacket bytes, and makes a packet's chance of a drop follow its size.
	CountBytes Count = "bytes"
)

// Isolation says which packets get a queue of their own.
type Isolation string

const (
	// IsolateNone keeps one queue.
	IsolateNone Isolation = "none"
	// IsolateFlows gives each flow a queue and an equal share.
	IsolateFlows Isolation = "flows"
	// IsolateHosts gives each flow a queue, and each host an equal share.
	IsolateHosts Isolation = "hosts"
	// IsolateSources is IsolateHosts for the senders alone, as tc-cake's dual-srchost.
	IsolateSources Isolation = "sources"
	// IsolateDestinations is IsolateHosts for the receivers alone, as tc-cake's dual-dsthost.
	IsolateDestinations Isolation = "destinations"
)

// Isolation returns Isolate, or if that is not given, the algorithm's own.
func (p Params) Isolation() Isolation {
	switch {
	case p.Isolate != "":
		return p.Isolate
	case p.Algorithm == FQCoDelQueue:
		return IsolateFlows
	case p.Algorithm == CakeQueue:
		return IsolateHosts
	}
	return IsolateNone
}

// Diffserv says how CAKE sorts packets into tins by their DSCP.
type Diffserv string

// The values of [Diffserv], in tc-cake's words.
const (
	BestEffort Diffserv = "besteffort" // one tin
	Diffserv3  Diffserv = "diffserv3"  // bulk, best effort and voice
	Diffserv4  Diffserv = "diffserv4"  // those and video
)

// AckFilter says whether CAKE drops TCP ACKs that a newer one makes redundant.
type AckFilter string

// The values of [AckFilter], in tc-cake's words.
const (
	NoAckFilter         AckFilter = "no-ack-filter"
	CarefulAckFilter    AckFilter = "ack-filter" // leaves one redundant ACK in the queue
	AggressiveAckFilter AckFilter = "ack-filter-aggressive"
)
