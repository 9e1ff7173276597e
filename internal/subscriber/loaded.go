package subscriber

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/weir-router/weir/spec"
)

// Loaded is a router's subscribers, and how they came to be in force. The zero value is
// a router without any. Methods return a new value, and leave the old one usable.
type Loaded struct {
	Tree *Tree
	Read time.Time // when the files were
	// Stale is why the present files are not the ones in force, or nil.
	Stale error

	inputs  inputs
	saved   bool // Save has had its turn, and the inputs may have lost their text
	unsaved error
}

// Start loads the files that s names. If they cannot be read, or list nobody, it takes
// the last good ones from the state folder.
func Start(s spec.Router) (Loaded, error) {
	l, err := Loaded{}.Reload(s, false)
	if s.Subscribers == "" || stateFolder(s) == "" || err == nil && len(l.Tree.Circuits) > 0 {
		return l, err
	}
	last := Loaded{Stale: err, saved: true}
	var stateErr error
	if last.inputs, last.Read, stateErr = loadState(stateFolder(s), s.Subscribers, s.Topology); stateErr == nil {
		last.Tree, stateErr = last.inputs.parse(true)
	}
	switch {
	case stateErr == nil && err != nil:
		return last, nil //nolint:nilerr // it is in last.Stale
	case stateErr == nil && len(last.Tree.Circuits) > 0:
		return last.Failed(emptied(s, last.Tree)), nil
	case err == nil || errors.Is(stateErr, fs.ErrNotExist):
		return l, err
	}
	return l, errors.Join(err, fmt.Errorf("the last good files cannot be used either: %w", stateErr))
}

// Reload reads the files that s names. If they have not changed, the Tree stays the same
// pointer. Without force, a file that lists nobody does not replace one that does.
func (l Loaded) Reload(s spec.Router, force bool) (Loaded, error) {
	if s.Subscribers == "" {
		return Loaded{}, nil
	}
	in, err := readInputs(s.Subscribers, s.Topology, l.inputs)
	if err != nil {
		return Loaded{}, err
	}
	next := Loaded{Read: time.Now(), inputs: in}
	if in.devices.equal(l.inputs.devices) && in.topology.equal(l.inputs.topology) {
		next.Tree = l.Tree
		return next, nil
	}
	hadCircuits := l.Tree != nil && len(l.Tree.Circuits) > 0
	next.Tree, err = in.parse(force)
	if hadCircuits && !force && (err == nil && len(next.Tree.Circuits) == 0 || err != nil && isEmpty(in.devices)) {
		err = emptied(s, l.Tree)
	}
	if err != nil {
		return Loaded{}, err
	}
	return next, nil
}

func isEmpty(in input) bool {
	_, err := decode(in, new(warnings))
	return errors.Is(err, errEmpty)
}

func emptied(s spec.Router, full *Tree) error {
	return keyError("subscribers", fmt.Errorf("%s lists no circuits, in place of %d; if the export did not fail, use `router reload --force`", s.Subscribers, len(full.Circuits)))
}

// Failed notes why newer files did not replace these.
func (l Loaded) Failed(why error) Loaded {
	if l.Tree != nil {
		l.Stale = why
	}
	return l
}

// Save copies files that have just come into force to the state folder, if there is one.
// A failure becomes a warning, and the next reload tries again.
func (l Loaded) Save(s spec.Router) Loaded {
	if folder := stateFolder(s); l.Tree != nil && folder != "" && !l.saved {
		l.unsaved = saveState(folder, l.inputs, l.Read)
	}
	l.saved = true
	l.inputs.devices.release()
	l.inputs.topology.release()
	return l
}

// Warnings says what is amiss with the loading. The Tree has those about its rows.
func (l Loaded) Warnings() (all []string) {
	if l.Stale != nil {
		why, _, _ := strings.Cut(l.Stale.Error(), "\n")
		all = append(all, fmt.Sprintf("the subscribers in force are those read at %s, since the present files were refused: %s", l.Read.Format("2006-01-02 15:04:05 MST"), why))
	}
	if l.unsaved != nil {
		all = append(all, fmt.Sprintf("state: the subscribers' files could not be kept, so a restart cannot fall back on them: %v", l.unsaved))
	}
	return all
}
