package wire

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
)

func rigForTCP(t *testing.T) *Rig {
	if !host.MayLoadXDP() && os.Getenv("CI") == "" {
		t.Skip("this needs root")
	}
	rig, err := ForTCP()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = rig.Close() })
	return rig
}

func TestTCPThroughNATMustBeTranslated(t *testing.T) {
	rig := rigForTCP(t)
	rig.masquerades = true // and yet there is no rule
	_, err := rig.BulkTCP(t.Context(), "reno", 0, 50*time.Millisecond)
	if err == nil || !strings.Contains(err.Error(), "untranslated") {
		t.Errorf("with no rule: %v", err)
	}
	if err := rig.Masquerade(t.Context()); err != nil {
		t.Fatal(err)
	}
	if _, err := rig.BulkTCP(t.Context(), "reno", 0, 50*time.Millisecond); err != nil {
		t.Errorf("with the rule: %v", err)
	}
}

// Without GRO the far end would get frames of the MTU, and Linux would run at a third of its speed.
func TestLinuxMergesForSendersWithoutTSO(t *testing.T) {
	rig := rigForTCP(t)
	if err := errors.Join(rig.UseGRO(), rig.UseLinux(Unreached, false)); err != nil {
		t.Fatal(err)
	}
	for read := 0.0; read < 10e6; {
		transfer, err := rig.BulkTCP(t.Context(), "reno", 0, 50*time.Millisecond)
		if read += transfer.Bytes; err != nil {
			t.Fatal(err)
		}
	}
	in, err1 := rig.Hub.LinkByName(In)
	out, err2 := rig.Hub.LinkByName(Out)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	came, left := in.Attrs().Statistics, out.Attrs().Statistics
	if came.RxBytes > 1514*came.RxPackets || left.TxBytes <= 1514*left.TxPackets {
		t.Errorf("packets came with %d bytes and left with %d; want frames in, and longer packets out", came.RxBytes/came.RxPackets, left.TxBytes/left.TxPackets)
	}
}
