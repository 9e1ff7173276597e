package sim

import (
	"math"
	"time"

	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/traffic"
)

// startTraffic schedules what package traffic would send, at the same times.
func (n *Network) startTraffic() {
	c := n.cell
	n.nextPort = uint16(n.random.Uint32())
	n.counts.Flows = make([]traffic.Flow, c.BulkFlows())
	n.outcomes.Datagrams = make([]traffic.Datagrams, len(c.Traffic))
	for i, t := range c.Traffic {
		random := c.Random(i)
		switch t.Kind {
		case scenario.TCP:
			for range t.Flows {
				s := n.connect(t, math.MaxInt, &n.counts.Flows[len(n.bulk)].Delivered)
				n.bulk = append(n.bulk, s)
				n.at(t.FlowStart(random), s.sendSYN)
				n.at(t.Stop, s.close)
			}
		case scenario.Web:
			underWay := 0
			n.repeat(t.Start+t.TransferGap(random), t.Stop, func() time.Duration {
				n.transfer(t, &underWay)
				return n.now + t.TransferGap(random)
			})
		case scenario.UDP:
			n.flood(t, &n.outcomes.Datagrams[i])
		case scenario.Probe:
			n.probe(t)
		}
	}
}

// paths returns the two directions of a new flow.
func (n *Network) paths(t scenario.Traffic, deliver, deliverBack func(*packet)) (there, back *path) {
	n.nextPort++
	host := n.cell.SenderOf(t)
	out, in := n.bottleneck(), n.ports[host]
	from, to := endpoint{byte(host + 1), n.nextPort}, endpoint{byte(len(n.ports)), 5001}
	if t.Reverse {
		out, in, from.host, to.host = in, out, to.host, from.host
	}
	return newPath(out, t.OverTCP(), from, to, deliver), newPath(in, t.OverTCP(), to, from, deliverBack)
}

// connect returns the sender of a connection that will carry size bytes.
func (n *Network) connect(t scenario.Traffic, size int, delivered *int64) *sender {
	s, r := newSender(n, t, size), &receiver{delivered: delivered}
	s.path, r.path = n.paths(t, r.receive, s.receive)
	r.pair(s)
	return s
}

func (n *Network) transfer(t scenario.Traffic, underWay *int) {
	began, i := n.now, len(n.outcomes.Transfers)
	n.outcomes.Transfers = append(n.outcomes.Transfers, traffic.Timing{At: began, Took: -1, Least: t.LeastTime(n.cell.Capacity())})
	if *underWay == traffic.MaxTransfers {
		return
	}
	*underWay++
	s := n.connect(t, t.Size, &n.counts.Web)
	s.stopAt = t.Stop
	s.done = func() {
		n.outcomes.Transfers[i].Took = n.now - began
		*underWay--
	}
	s.sendSYN()
}

func (n *Network) flood(t scenario.Traffic, fate *traffic.Datagrams) {
	there, _ := n.paths(t, func(k *packet) {
		n.counts.UDP += int64(t.Packet - udpHeaders)
		if n.cell.Judges(k.stamp) {
			fate.Arrived++
		}
	}, nil)
	sent := 0
	n.repeat(t.Start, t.Stop, func() time.Duration {
		due := t.PacketTime(sent)
		if n.cell.Judges(due) {
			fate.Sent++
		}
		there.port.enqueue(&packet{path: there, length: ethernetHeader + t.Packet, stamp: due, ect: t.ECN})
		sent++
		return t.PacketTime(sent) + n.jitter()
	})
}

func (n *Network) probe(t scenario.Traffic) {
	const length = ethernetHeader + udpHeaders + 4
	var there, back *path
	there, back = n.paths(t, func(k *packet) {
		back.port.enqueue(&packet{path: back, length: length, number: k.number})
	}, func(k *packet) {
		if timing := &n.outcomes.Probes[k.number]; timing.Took < 0 {
			timing.Took = n.now - timing.At
		}
	})
	sent := 0
	n.repeat(t.Start, t.Stop, func() time.Duration {
		there.port.enqueue(&packet{path: there, length: length, number: len(n.outcomes.Probes), ect: t.ECN})
		n.outcomes.Probes = append(n.outcomes.Probes, traffic.Timing{At: n.now, Took: -1, Least: t.RTT})
		sent++
		return t.PacketTime(sent) + n.jitter()
	})
}
