//go:build race

package mapped

import (
	"bytes"
	"os"
	"os/exec"
	"sync"
	"testing"
)

func TestTheRaceDetectorSeesTables(t *testing.T) {
	const child = "WEIR_RACE_CHILD"
	if os.Getenv(child) == "" {
		cmd := exec.Command(os.Args[0], "-test.run", "^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), child+"=1")
		if out, _ := cmd.CombinedOutput(); !bytes.Contains(out, []byte("DATA RACE")) {
			t.Errorf("two threads wrote one element, unseen:\n%s", out)
		}
		return
	}
	table, err := Make[uint64](HugePage)
	if err != nil {
		t.Fatal(err)
	}
	var writer sync.WaitGroup
	writer.Go(func() { table[7] = 1 })
	table[7] = 2
	writer.Wait()
}
