package aqm

import (
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/weir-router/weir/internal/decision"
)

// Manager is an algorithm as a router runs it. One Manager serves any number of queues, from
// one goroutine, and keeps what it learns of each in that queue's [State]. Its methods run
// for every packet, so they must not allocate, block or take long:
//
//	Arrive(*State, *Queue) Verdict    a packet is about to join a queue
//	Depart(*State, *Queue) Verdict    a packet has just been taken off a queue
//	Emptied(*State, time.Duration)    it was a queue's turn, and it had no packet
//	Overflowed(*State, time.Duration) a queue has lost a packet to the limit
type Manager = decision.Manager

// Passive is a [Manager] that passes every packet. Embed it for the methods that you have no use for.
type Passive = decision.Passive

// State is the three words that a [Manager] may remember of one queue. A new queue's are zero.
type State = decision.State

// Queue describes a queue, and the packet that joins or leaves it. It has the time in Now, the
// packet's Length, the Packets and Bytes that wait, on departure the packet's Sojourn, and a seeded Random.
type Queue = decision.Queue

// Verdict is the fate of one packet.
type Verdict = decision.Verdict

// The verdicts of a [Manager].
const (
	Pass   = decision.Pass
	Signal = decision.Signal // a mark if the port and the packet allow one, and otherwise a drop
	Drop   = decision.Early
)

// lentKeys are those that a registered algorithm may take. Each keeps its usual range.
var lentKeys = []string{"target", "interval", "tupdate", "max_burst", "max_p", "alpha", "beta", "gamma"}

var plainName = regexp.MustCompile(`^[a-z][a-z0-9-]{0,31}$`)

// Register adds an algorithm, which ports, circuits and scenarios can then name. Call it before
// anything else in this module, as from an init function.
//
// info.Keys may list target, interval, tupdate, max_burst, max_p, alpha, beta and gamma. defaults
// must fill in those of them that are zero, and may be nil if there are none. build gets resolved
// parameters, and may be called from several goroutines at once.
func Register(info Info, defaults func(*Params), build func(Params) Manager) error {
	if !plainName.MatchString(string(info.Name)) || info.Name == "default" {
		return fmt.Errorf("aqm: %.40q will not do as a name; use up to 32 small letters, digits and dashes", info.Name)
	}
	if _, err := find(string(info.Name)); err == nil {
		return fmt.Errorf("aqm: there is already an algorithm %q; choose another name", info.Name)
	}
	for _, key := range info.Keys {
		if !slices.Contains(lentKeys, key) {
			return fmt.Errorf("aqm: %s cannot take the key %.40q; choose among %q", info.Name, key, lentKeys)
		}
	}
	if build == nil || defaults == nil && len(info.Keys) > 0 {
		return errors.New("aqm: an algorithm needs a function that builds it, and one for the defaults of its keys")
	}
	info.Keys = slices.Clone(info.Keys)
	registry = append(registry, algorithm{Info: info, defaults: defaults, build: func(p Params) (Manager, error) { return build(p), nil }})
	return nil
}
