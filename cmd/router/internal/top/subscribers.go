package top

import (
	"fmt"
	"slices"
	"strings"

	tea "charm.land/bubbletea/v2"
	"github.com/charmbracelet/x/ansi"

	"github.com/weir-router/weir/cmd/router/internal/circuits"
	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/status"
)

// subscribers is the view of the tree and the circuits.
type subscribers struct {
	now    *status.Subscribers // nil if the router has none
	hidden bool                // in favour of the ports
	order  int                 // an index into circuits.Orders
	search string
	typing bool
	scroll int // lines of the tree
}

func (v *subscribers) shown() bool { return v.now != nil && !v.hidden }

func (v *subscribers) query(height int) status.CircuitQuery {
	return status.CircuitQuery{Search: strings.TrimSpace(v.search), Order: circuits.Orders[v.order], Limit: max(height, 1)}
}

// press reports whether the key was one of this view's.
func (v *subscribers) press(key tea.KeyPressMsg) bool {
	const page = 10
	switch name := key.String(); {
	case v.now == nil:
		return false
	case name == "tab":
		v.hidden, v.typing = !v.hidden, false
	case v.hidden:
		return false
	case name == "esc" && (v.typing || v.search != ""):
		v.search, v.typing = "", false
	case v.typing && name == "enter":
		v.typing = false
	case v.typing && name == "backspace":
		letters := []rune(v.search)
		v.search = string(letters[:max(len(letters)-1, 0)])
	case v.typing && key.Text != "":
		v.search += key.Text
	case name == "/":
		v.typing = true
	case name == "o":
		v.order = (v.order + 1) % len(circuits.Orders)
	default:
		step := map[string]int{"up": -1, "down": 1, "pgup": -page, "pgdown": page}[name]
		v.scroll += step
		return step != 0
	}
	return true
}

// lines shares a height among the tree, the circuits and the unmatched addresses.
func (v *subscribers) lines(width, height int) []string {
	unmatched := circuits.Unmatched(v.now)
	unmatched = unmatched[:min(len(unmatched), 1+max(height/6, 1))]
	search := "/ searches"
	switch {
	case v.typing:
		search = "search: " + table.Plain(v.search) + "█"
	case v.search != "":
		search = "search: " + table.Plain(v.search) + " (esc clears)"
	}
	title := fmt.Sprintf("%d circuits, by %s (o changes); rates in Mbit/s; %s", v.now.Total, circuits.Orders[v.order], search)
	room := height - len(unmatched) - 2 // the title, and a blank line
	tree := v.tree(width, max(room/2, room-1-len(v.now.Circuits)))
	list := circuits.List(v.now.Circuits[:max(min(len(v.now.Circuits), room-len(tree)-1), 0)], width)
	lines := slices.Concat(tree, []string{title}, list, []string{""}, unmatched)
	for i := range lines {
		lines[i] = ansi.Truncate(lines[i], width, "…")
	}
	return lines
}

// tree returns as much of it as fits a height, which includes its header and a last line.
func (v *subscribers) tree(width, height int) []string {
	nodes := len(v.now.Nodes)
	if nodes == 0 {
		return nil
	}
	visible := min(max(height-2, 1), nodes)
	v.scroll = max(min(v.scroll, nodes-visible), 0)
	last := ""
	if visible < nodes {
		last = fmt.Sprintf("(nodes %d to %d of %d; ↑ and ↓ scroll)", v.scroll+1, v.scroll+visible, nodes)
	}
	all := circuits.Tree(v.now.Nodes, width)
	return slices.Concat(all[:1], all[1+v.scroll:][:visible], []string{last})
}
