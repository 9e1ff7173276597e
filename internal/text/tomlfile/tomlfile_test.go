package tomlfile

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestValuesComeAsFlagsWouldWithTheirLines(t *testing.T) {
	got, err := Parse("f", []byte("Spare-Frames = 40_000 # caf\xe9\ncpus = [2, 0x3]\nchange = [{at = '5s'}]\n\n[[port]]\nmax_p = 0.1\n"))
	want := []Table{
		{Where: "f", Entries: []Entry{{"spare_frames", "40000", "f:1"}, {"cpus", "[2, 3]", "f:2"}}},
		{Name: "change", Where: "f:3", Entries: []Entry{{"at", "5s", "f:3"}}},
		{Name: "port", Where: "f:5", Entries: []Entry{{"max_p", "0.1", "f:6"}}},
	}
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

func TestARefusalNamesThePlaceAndTheFix(t *testing.T) {
	for text, want := range map[string][2]string{
		"\nrate = 10mbit":                {"f:2:", "straight quotes"},
		"```toml\nrate = 1":              {"f:1:", "backticks"},
		"min_th = 1\nMin-Th = 2":         {"f:2:", "already set at f:1"},
		"name = 'caf\xe9'":               {"f:1:", "as UTF-8"},
		strings.Repeat("\n", maxLines+1): {"f:", "over the limit"},
		strings.Repeat("#", maxSize+1):   {"f:", "over the limit"},
	} {
		if _, err := Parse("f", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want[0]) || !strings.Contains(err.Error(), want[1]) {
			t.Errorf("%.30q: %v, want %q", text, err, want)
		}
	}
}
