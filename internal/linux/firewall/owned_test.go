package firewall

import (
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/nettest/nstest"
)

func TestOurTableSurvivesAFlushAndGoesWithItsSocket(t *testing.T) {
	nstest.Enter(t, "")
	table, err := DropRouted(1, [6]byte{2, 0, 0, 0, 0, 9})
	nstest.Must(t, err)
	const want = `iif "lo" meta pkttype host @ll,48,48 != 0x20000000009 drop`
	if rules := nstest.Run(t, "nft flush ruleset\nnft list ruleset"); !strings.Contains(rules, want) {
		t.Errorf("the rules are:\n%s", rules)
	}
	nstest.Must(t, table.Close())
	if rules := nstest.Run(t, "nft list ruleset"); rules != "" {
		t.Errorf("left behind:\n%s", rules)
	}
}
