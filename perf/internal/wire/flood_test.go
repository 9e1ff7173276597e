package wire

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
)

// Linux forwards here, and would pass a long packet whole if nothing had cut it.
func TestFloodArrivesAsSmallFrames(t *testing.T) {
	if !host.MayLoadXDP() && os.Getenv("CI") == "" {
		t.Skip("this needs root")
	}
	rig, err := InNamespaces()
	if err != nil {
		t.Fatal(err)
	}
	defer rig.Close()
	trial, err := rig.Flood(t.Context(), 50*time.Millisecond)
	if errors.Is(err, ErrNoFlood) && os.Getenv("CI") == "" {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	total, err := rig.Sink.Count()
	if err != nil || trial.Received == 0 || trial.Received > trial.Sent || trial.Received < trial.Sent/2 || total.Bytes != 60*trial.Received {
		t.Errorf("%d frames were sent, and %d arrived in %d bytes (%v)", trial.Sent, trial.Received, total.Bytes, err)
	}
}
