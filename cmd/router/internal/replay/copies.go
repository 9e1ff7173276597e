package replay

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/packet"
)

// A packet is remembered for at least copyWindow, unless copyMemory others follow sooner.
const (
	copyWindow = 2 * time.Second
	copyMemory = 1 << 17
)

// deduplicator counts a packet once, although `tcpdump -i any` records it at each
// interface that it passes. It is kept where it was first seen. Packets that look
// alike at one place are so many packets.
//
// In a capture that gives no directions, look-alikes may as well be from links that
// have nothing to do with each other, so those are only counted.
type deduplicator struct {
	in Source

	sightings recent[identity, tallies]
	// arrived counts the packets that came in and have not gone out, by each half
	// of their identity, since NAT changes the other.
	arrived recent[identity, int]

	firstInterface          int
	started, manyInterfaces bool
	copies, alike           int
}

// identity is what forwarding leaves unchanged in a packet.
type identity struct {
	source, destination endpoint
	length              int32
	id                  uint16
	protocol            uint8
	content             [16]byte
}

type endpoint struct {
	address [16]byte
	port    uint16
}

// tallies says how often a packet was seen at each place.
type tallies []tally

type tally struct {
	at   int // the interface
	way  pcap.Direction
	seen int
}

func (d *deduplicator) Next() (pcap.Packet, error) {
	for {
		p, err := d.in.Next()
		if err != nil {
			return p, err
		}
		if !d.started {
			d.started, d.firstInterface = true, p.Seen.Interface
		}
		d.manyInterfaces = d.manyInterfaces || p.Seen.Interface != d.firstInterface
		directed := p.Seen.Direction != pcap.Unknown
		if !directed && !d.manyInterfaces || !d.isCopy(p) {
			return p, nil
		}
		if !directed {
			d.alike++
			return p, nil
		}
		d.copies++
	}
}

func (d *deduplicator) isCopy(p pcap.Packet) bool {
	whole := identify(p)
	seen, repeated := d.sightings.get(whole).add(p.Seen)
	d.sightings.put(p.Time, whole, seen)

	from, to := whole, whole
	from.destination, to.source = endpoint{}, endpoint{}
	for _, half := range [...]identity{from, to} {
		switch waiting := d.arrived.get(half); {
		case p.Seen.Direction == pcap.In && !repeated:
			d.arrived.put(p.Time, half, waiting+1)
		case p.Seen.Direction == pcap.Out && waiting > 0:
			d.arrived.put(p.Time, half, waiting-1)
			repeated = true
		}
	}
	return repeated
}

// add counts a sighting, and reports whether another place has had as many.
func (t tallies) add(place pcap.Place) (_ tallies, repeated bool) {
	const mostPlaces = 64
	i := slices.IndexFunc(t, func(t tally) bool { return t.at == place.Interface && t.way == place.Direction })
	if i < 0 && len(t) == mostPlaces {
		return t, true
	}
	if i < 0 {
		i, t = len(t), append(t, tally{at: place.Interface, way: place.Direction})
	}
	repeated = slices.ContainsFunc(t, func(other tally) bool { return other.seen > t[i].seen })
	t[i].seen++
	return t, repeated
}

// identify leaves out the link's header, the hop limit, the class and the checksums.
func identify(p pcap.Packet) (id identity) {
	etherType, rest, length := p.Network()
	var head [128]byte // so that what was not captured reads as zeros
	binary.BigEndian.PutUint16(head[12:], etherType)
	copy(head[packet.EthernetSize:], rest)
	ip := packet.FindIP(head[:])
	if len(ip) < 96 {
		id.id, id.length = etherType, int32(len(rest))
		body := head[packet.EthernetSize:]
		copy(id.content[:], body)
		copy(id.source.address[:], body[16:])
		id.destination = id.source // so that neither half matches alone
		return id
	}
	id.length = int32(length - (len(head) - len(ip)))
	var transport []byte
	if ip[0]>>4 == 4 {
		id.id, id.protocol, transport = binary.BigEndian.Uint16(ip[4:]), ip[9], ip[4*(ip[0]&15):]
		id.length = int32(binary.BigEndian.Uint16(ip[2:])) // without a short frame's padding
		copy(id.source.address[:], ip[12:16])
		copy(id.destination.address[:], ip[16:20])
	} else {
		id.protocol, transport = ip[6], ip[packet.IPv6Size:]
		copy(id.source.address[:], ip[8:24])
		copy(id.destination.address[:], ip[24:40])
	}
	if id.protocol == packet.TCP || id.protocol == packet.UDP {
		id.source.port, id.destination.port = binary.BigEndian.Uint16(transport), binary.BigEndian.Uint16(transport[2:])
	}
	switch id.protocol {
	case packet.TCP:
		copy(id.content[:], transport[4:14]) // the sequence numbers and flags
	case packet.UDP:
		copy(id.content[:], transport[8:])
	default:
		copy(id.content[:], transport[6:]) // behind ICMP's checksum and identifier
	}
	return id
}

func (d *deduplicator) warnings() (all []string) {
	if d.copies > 0 {
		all = append(all, fmt.Sprintf("%d packets were recorded again at another interface or on their way out, and count once; --interface and --direction choose where to look", d.copies))
	}
	if d.alike > 0 {
		all = append(all, fmt.Sprintf("%d packets look like packets on another interface, and count again; if they were forwarded between the two, choose one with --interface", d.alike))
	}
	return all
}

// recent is a map that forgets its older half from time to time.
type recent[K comparable, V any] struct {
	young, old map[K]V
	since      time.Time
}

func (r *recent[K, V]) get(key K) V {
	if value, ok := r.young[key]; ok {
		return value
	}
	return r.old[key]
}

func (r *recent[K, V]) put(now time.Time, key K, value V) {
	if age := now.Sub(r.since).Abs(); r.young == nil || age > copyWindow || len(r.young) >= copyMemory {
		r.young, r.old, r.since = map[K]V{}, r.young, now
	}
	r.young[key] = value
}
