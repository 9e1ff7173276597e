package wire

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
)

func TestTCPThroughNATMustBeTranslated(t *testing.T) {
	if !host.MayLoadXDP() && os.Getenv("CI") == "" {
		t.Skip("this needs root")
	}
	rig, err := ForTCP()
	if err != nil {
		t.Fatal(err)
	}
	defer rig.Close()
	rig.masquerades = true // and yet there is no rule
	_, err = rig.BulkTCP(t.Context(), 50*time.Millisecond)
	if err == nil || !strings.Contains(err.Error(), "untranslated") {
		t.Errorf("with no rule: %v", err)
	}
	if err := rig.Masquerade(t.Context()); err != nil {
		t.Fatal(err)
	}
	bits, err := rig.BulkTCP(t.Context(), 50*time.Millisecond)
	if err != nil || bits == 0 {
		t.Errorf("with the rule: %g bit/s, %v", bits, err)
	}
}
