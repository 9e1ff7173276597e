package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/cmd/router/internal/pcap"
)

// Reading says how a capture is to be read.
type Reading struct {
	Interface string // a name or number; empty for all
	Direction string // "in" or "out"; empty for both
	MTU       int    // the longest IP packet that was on the wire
}

var directions = map[string]pcap.Direction{"": pcap.Unknown, "in": pcap.In, "out": pcap.Out}

// Check refuses a reading that makes no sense.
func (r Reading) Check() error {
	const leastMTU = 576
	if _, ok := directions[r.Direction]; !ok {
		return fmt.Errorf("--direction: %.40q is not a choice; use in or out", r.Direction)
	}
	if r.MTU < leastMTU || r.MTU > pcap.MaxPacket {
		return fmt.Errorf("--mtu: %d is out of range; use from %d to %d bytes", r.MTU, leastMTU, pcap.MaxPacket)
	}
	return nil
}

// Arrivals turns what a capture recorded into what was on the wire:
//
//	choose ─▶ order by time ─▶ cut into segments ─▶ leave out copies
type Arrivals struct {
	Source
	stages []interface{ warnings() []string }
}

// Arrivals starts on a capture. r must have passed Check.
func (r Reading) Arrivals(ctx context.Context, in *pcap.Reader) *Arrivals {
	chosen := &chooser{ctx: ctx, in: in, Reading: r, direction: directions[r.Direction]}
	ordered := &orderer{in: chosen, interleaved: in.Interleaves(), latest: map[int]latest{}}
	cut := &cutter{in: ordered, mtu: r.MTU}
	once := &deduplicator{in: cut}
	return &Arrivals{once, []interface{ warnings() []string }{ordered, cut, once}}
}

// Warnings says what was changed in the packets read so far.
func (a *Arrivals) Warnings() (all []string) {
	for _, stage := range a.stages {
		all = append(all, stage.warnings()...)
	}
	return all
}

// chooser passes on the packets of one interface or direction.
type chooser struct {
	ctx context.Context // ends a long search for the next
	in  Source
	Reading
	direction pcap.Direction
	found     bool
	others    []pcap.Place // the first few that were passed over
}

func (c *chooser) Next() (pcap.Packet, error) {
	const mostListed = 16
	for {
		p, err := c.in.Next()
		switch {
		case (errors.Is(err, io.EOF) || errors.Is(err, pcap.ErrCutShort)) && !c.found && len(c.others) > 0:
			return p, c.noneChosen()
		case err != nil:
			return p, err
		case c.wants(p.Seen):
			c.found = true
			return p, nil
		case c.ctx.Err() != nil:
			return p, c.ctx.Err()
		case len(c.others) < mostListed && !slices.Contains(c.others, p.Seen):
			c.others = append(c.others, p.Seen)
		}
	}
}

func (c *chooser) wants(at pcap.Place) bool {
	return (c.direction == pcap.Unknown || c.direction == at.Direction) &&
		(c.Interface == "" || c.Interface == at.Name || c.Interface == strconv.Itoa(at.Interface))
}

func (c *chooser) noneChosen() error {
	var places []string
	for _, at := range c.others {
		place := "interface " + strconv.Itoa(at.Interface)
		if at.Name != "" {
			place += fmt.Sprintf(" (%.40q)", at.Name)
		}
		places = append(places, place+[...]string{pcap.Unknown: " with no direction", pcap.In: " in", pcap.Out: " out"}[at.Direction])
	}
	return fmt.Errorf("no packet fits --interface and --direction; the capture has %s", strings.Join(places, ", "))
}
