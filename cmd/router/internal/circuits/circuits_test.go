package circuits

import (
	"strings"
	"testing"

	"github.com/charmbracelet/x/ansi"
	"github.com/google/go-cmp/cmp"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/status"
)

func TestNamesStayTextAndInTheirColumns(t *testing.T) {
	circuits := []status.Circuit{
		{ID: "1\x1b[2J", Name: "東京の学校、第二校舎と体育館", Parent: "a\tb\n\u009b"},
		{ID: "2", Name: "\u202e" + strings.Repeat("long ", 100), Class: status.Class{Down: status.Share{BitsPerSecond: 12.34e6, Max: 2500 * aqm.Kbit, Drops: 1234567}}},
	}
	for _, width := range []int{0, 70, 80, 200} {
		lines := List(circuits, width)
		for _, line := range lines {
			if strings.ContainsAny(line, "\x1b\t\n\u009b\u202e") || ansi.StringWidth(line) != ansi.StringWidth(lines[0]) || width > 0 && ansi.StringWidth(line) > width {
				t.Errorf("at width %d: %q", width, line)
			}
		}
		if !strings.Contains(lines[2], "12.3  2.5   0  1234k") {
			t.Errorf("the figures are missing: %q", lines[2])
		}
	}
	if detail := Detail(&circuits[0], nil); strings.ContainsAny(detail, "\x1b\u009b") {
		t.Errorf("%q", detail)
	}
}

func TestANodeFollowsItsParentAndBusierSiblings(t *testing.T) {
	busy := status.Class{Up: status.Share{BitsPerSecond: 1}}
	var got []string
	for _, line := range Tree([]status.Node{{Name: "a"}, {Name: "b", Class: busy}, {Name: "c", Parent: "a"}, {Name: "d", Parent: "b"}, {Name: "e", Parent: "d"}}, 0)[1:] {
		got = append(got, strings.TrimRight(line[:5], " "))
	}
	if diff := cmp.Diff([]string{"b", "  d", "    e", "a", "  c"}, got); diff != "" {
		t.Error(diff)
	}
}
