// Package framing works out how many bytes a packet takes on a link.
package framing

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/text/suggest"
)

// Cells is a link's way of cutting up a frame.
type Cells uint8

// The kinds of cells.
const (
	NoCells Cells = iota
	ATM           // 53 bytes for each 48 begun
	PTM           // 65 bytes for each 64
)

// Framing is a link's costs. The zero value charges a frame its length.
type Framing struct {
	FromIP   bool // Overhead is added to the IP packet's length, and not to the frame's
	Overhead int
	MPU      int // the least that a packet costs, before it is cut into cells
	Cells    Cells
}

// links holds the keywords of tc-cake(8) that name a link.
var links = map[string]Framing{
	"raw":             {},
	"noatm":           {true, 0, 0, NoCells},
	"atm":             {true, 0, 0, ATM},
	"ptm":             {true, 0, 0, PTM},
	"conservative":    {true, 48, 0, ATM},
	"pppoa-vcmux":     {true, 10, 0, ATM},
	"pppoa-llc":       {true, 14, 0, ATM},
	"pppoe-vcmux":     {true, 32, 0, ATM},
	"pppoe-llcsnap":   {true, 40, 0, ATM},
	"bridged-vcmux":   {true, 24, 0, ATM},
	"bridged-llcsnap": {true, 32, 0, ATM},
	"ipoa-vcmux":      {true, 8, 0, ATM},
	"ipoa-llcsnap":    {true, 16, 0, ATM},
	"pppoe-ptm":       {true, 30, 0, PTM},
	"bridged-ptm":     {true, 22, 0, PTM},
	"docsis":          {true, 18, 64, NoCells},
	"ethernet":        {true, 38, 84, NoCells},
}

// vlan is the keyword that adds a tag to a link, each time that it is given.
const (
	vlan     = "ether-vlan"
	vlanSize = 4
	mostTags = 8
)

// Parse reads a link's keyword and any number of "ether-vlan", between spaces or
// commas. The empty text is "raw".
func Parse(text string) (Framing, error) {
	link, tags := "", 0
	for _, word := range strings.Fields(strings.NewReplacer(",", " ", "_", "-").Replace(strings.ToLower(text))) {
		_, known := links[word]
		switch {
		case word == vlan:
			tags++
		case !known:
			names := append(slices.Sorted(maps.Keys(links)), vlan)
			return Framing{}, fmt.Errorf("there is no framing %.40q; the nearest is %q, of %s", word, suggest.Nearest(word, names), strings.Join(names, ", "))
		case link != "":
			return Framing{}, fmt.Errorf("%s and %s each name a link; keep one, and add any other bytes with overhead", link, word)
		default:
			link = word
		}
	}
	f := links[link]
	if tags > mostTags || tags > 0 && !f.FromIP {
		return Framing{}, fmt.Errorf(`%s adds a tag to a link, up to %d times; write it like "ethernet %[1]s"`, vlan, mostTags)
	}
	f.Overhead += tags * vlanSize
	return f, nil
}

// Linear reports whether a frame's cost is just its length and Overhead.
func (f *Framing) Linear() bool { return !f.FromIP && f.MPU == 0 && f.Cells == NoCells }

// Cost returns the bytes on the link for a packet of some length: the IP packet's
// if FromIP is set, and otherwise the frame's.
func (f *Framing) Cost(length int) int {
	length = max(length+f.Overhead, f.MPU)
	switch f.Cells {
	case ATM:
		return (length + 47) / 48 * 53
	case PTM:
		return length + (length+63)/64
	}
	return length
}
