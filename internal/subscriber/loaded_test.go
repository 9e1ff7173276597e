package subscriber

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/weir-router/weir/spec"
)

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Error(err)
	}
}

// started returns a router's settings and subscribers after a start from the samples.
func started(t *testing.T) (spec.Router, Loaded) {
	dir := t.TempDir()
	s := spec.Router{Subscribers: filepath.Join(dir, "devices.csv"), Topology: filepath.Join(dir, "network.json"), State: filepath.Join(dir, "state")}
	write(t, s.Subscribers, sample(t, "ShapedDevices.csv"))
	write(t, s.Topology, sample(t, "network.json"))
	l, err := Start(s)
	if l = l.Save(s); err != nil || l.Warnings() != nil {
		t.Fatal(err, l.Warnings())
	}
	return s, l
}

func TestARestartFallsBackOnTheLastGoodFiles(t *testing.T) {
	for want, spoil := range map[string]func(s spec.Router){
		"no such file":      func(s spec.Router) { _ = os.Remove(s.Subscribers) },
		"the file is empty": func(s spec.Router) { write(t, s.Subscribers, "") },
		"lists no circuits": func(s spec.Router) { write(t, s.Subscribers, head+"\n") },
		"cut off":           func(s spec.Router) { write(t, s.Topology, `{"Hill`) },
	} {
		s, _ := started(t)
		spoil(s)
		for range 2 { // the first must not have kept the bad files
			l, err := Start(s)
			l = l.Save(s)
			if err != nil || !cmp.Equal(l.Tree, &clean, butDevices) || len(l.Warnings()) != 1 || !strings.Contains(l.Warnings()[0], want) {
				t.Fatalf("%s: %v, %q", want, err, l.Warnings())
			}
		}
	}
}

func TestTheServicesStateFolderIsTheDefault(t *testing.T) {
	s, _ := started(t)
	t.Setenv("STATE_DIRECTORY", s.State+":/another")
	write(t, s.Subscribers, "")
	s.State = ""
	if l, err := Start(s); err != nil || l.Stale == nil {
		t.Error(err, l.Stale)
	}
}

func TestAStateThatDoesNotFitIsNotUsed(t *testing.T) {
	for want, spoil := range map[string]func(s *spec.Router, archive []byte) []byte{
		"checksum":    func(_ *spec.Router, b []byte) []byte { return bytes.Replace(b, []byte("1500"), []byte("9500"), 1) },
		"not a valid": func(_ *spec.Router, b []byte) []byte { return b[:len(b)/2] },
		"other files": func(s *spec.Router, b []byte) []byte { s.Subscribers += "2"; return b },
	} {
		s, _ := started(t)
		archive, _ := os.ReadFile(filepath.Join(s.State, stateFile))
		write(t, filepath.Join(s.State, stateFile), string(spoil(&s, archive)))
		write(t, s.Subscribers, "")
		if _, err := Start(s); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "is empty") {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

// testdata/state-v1 has the samples as a router kept them in the format's first version.
func TestTheFirstVersionOfTheStateOpens(t *testing.T) {
	l, err := Start(spec.Router{Subscribers: "/nonexistent/ShapedDevices.csv", Topology: "/nonexistent/network.json", State: "testdata/state-v1"})
	if err != nil || !cmp.Equal(l.Tree, &clean, butDevices) || l.Read.Year() != 2026 {
		t.Errorf("%v, %+v", err, l)
	}
}

func TestAStateThatCannotBeWrittenIsAWarning(t *testing.T) {
	s, l := started(t)
	l, err := l.Reload(s, false)
	if got := l.Save(spec.Router{State: s.Subscribers}).Warnings(); err != nil || len(got) != 1 || !strings.Contains(got[0], "could not be kept") {
		t.Errorf("%v, %q", err, got)
	}
}

func TestAnEmptyFileReplacesAFullOneOnlyByForce(t *testing.T) {
	for _, empty := range []string{"", head + "\n", `{"circuits": []}`} {
		s, l := started(t)
		write(t, s.Subscribers, empty)
		if _, err := l.Reload(s, false); err == nil || !strings.Contains(err.Error(), "--force") {
			t.Errorf("%q: %v", empty, err)
		}
		forced, err := l.Reload(s, true)
		if err != nil || len(forced.Tree.Circuits) != 0 {
			t.Fatalf("%q by force: %v", empty, err)
		}
		forced.Save(s)
		if l, err = Start(s); err != nil || len(l.Tree.Circuits) != 0 {
			t.Errorf("%q: a restart undid the force: %v", empty, err)
		}
	}
}

func TestAReloadSaysWhatChanged(t *testing.T) {
	s, l := started(t)
	if same, err := l.Failed(os.ErrInvalid).Reload(s, false); err != nil || same.Tree != l.Tree || same.Stale != nil {
		t.Errorf("unchanged files were parsed again, or are still stale: %v", err)
	}
	write(t, s.Subscribers, replacing("1004", "1005", "1500", "1600", "198.18.1.2, 198.18.1.3", "198.18.1.3, 198.18.1.2")(sample(t, "ShapedDevices.csv"))+"6,,,,,,198.18.6.6,,1,1,1,1,,\n")
	write(t, s.Topology, `{"New": {"virtual": true},`+replacing("120.5", "99")(sample(t, "network.json"))[1:])
	next, err := l.Reload(s, false)
	if circuits, nodes := Compare(l.Tree, next.Tree); err != nil || circuits != (Changes{2, 1, 1}) || nodes != (Changes{1, 0, 1}) {
		t.Errorf("circuits %+v, nodes %+v, %v", circuits, nodes, err)
	}
}

func TestAPipeIsReadOnceAndKept(t *testing.T) {
	s, _ := started(t)
	s.Subscribers += ".pipe"
	if err := syscall.Mkfifo(s.Subscribers, 0o600); err != nil {
		t.Fatal(err)
	}
	go write(t, s.Subscribers, sample(t, "ShapedDevices.csv")+strings.Repeat(fmt.Sprintln("#", head), 1000)) // more than a pipe holds
	l, err := Start(s)
	if err != nil || !cmp.Equal(l.Tree, &clean, butDevices) {
		t.Fatal(err, l.Tree)
	}
	write(t, s.Topology, "{}")
	if l, err = l.Save(s).Reload(s, false); err != nil || len(l.Tree.Circuits) != 4 || len(l.Tree.Nodes) != 0 {
		t.Error(err, l.Tree)
	}
}
