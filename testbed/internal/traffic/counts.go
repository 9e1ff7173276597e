package traffic

import "time"

// Counts is the hosts' state at one moment.
type Counts struct {
	Flows    []Flow // the bulk flows, in the order of the cell's traffic
	Web, UDP int64  // payload delivered
}

// Flow is a bulk flow's state.
type Flow struct {
	Delivered    int64 // payload
	Sent, Resent int64 // segments
	// The sender's congestion window, in segments, and its smoothed round trip. They are 0 with no connection.
	Window int
	RTT    time.Duration
}

// Outcomes is what became of the traffic that is not bulk.
type Outcomes struct {
	Transfers, Probes []Timing
	Datagrams         []Datagrams // in the order of the cell's traffic
}

// Timing is when something began, how long it took, and the least that the path
// allows. Took is negative if it has not ended.
type Timing struct{ At, Took, Least time.Duration }

// Datagrams counts the packets of a UDP flow that were due at times that the cell judges.
type Datagrams struct{ Sent, Arrived int64 }
