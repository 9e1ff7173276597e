package results

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/weir-router/weir/internal/text/atomicfile"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

// journalOf names the file that holds, one on each line, the cells that have ended
// since results.json was written.
func journalOf(path string) string { return path + ".journal" }

// Read opens a results.json, with the cells in its journal.
func Read(path string) (run Run, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return run, err
	}
	var head struct{ Version int }
	if err := json.Unmarshal(text, &head); err != nil || head.Version < 1 {
		return run, fmt.Errorf("%s is not a results file of this program", path)
	}
	if head.Version > Version {
		return run, fmt.Errorf("%s has format version %d, and this build reads up to %d; use a newer build", path, head.Version, Version)
	}
	if err := json.Unmarshal(text, &run); err != nil {
		return run, fmt.Errorf("%s is damaged: %w", path, err)
	}
	if run.Complete {
		return run, nil
	}
	return run, run.readJournal(journalOf(path))
}

// readJournal passes over what a kill may leave: a last line that is cut short, and
// cells that results.json already has.
func (r *Run) readJournal(path string) error {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	known, number := map[scenario.Key]bool{}, 0
	for _, c := range r.Cells {
		known[c.Key] = true
	}
	for line := range bytes.Lines(text[:bytes.LastIndexByte(text, '\n')+1]) {
		number++
		var c Cell
		if err := json.Unmarshal(line, &c); err != nil {
			return fmt.Errorf("%s:%d is damaged: %w; delete the line, and its cell runs again", path, number, err)
		}
		if !known[c.Key] {
			known[c.Key], r.Cells = true, append(r.Cells, c)
		}
	}
	return nil
}

// Write replaces a results.json and its journal with a whole run.
func Write(path string, run *Run) error {
	text, err := json.Marshal(run)
	if err == nil {
		err = atomicfile.WriteBytes(path, append(text, '\n'))
	}
	if err != nil {
		return err
	}
	return RemoveJournal(path)
}

// Append adds a cell to the journal of a results.json. One that is costly to make again is flushed to the disk.
func Append(path string, c Cell, costly bool) error {
	f, err := os.OpenFile(journalOf(path), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	if err = json.NewEncoder(f).Encode(c); err == nil && costly {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// RemoveJournal removes the journal of a results.json, if it has one.
func RemoveJournal(path string) error {
	if err := os.Remove(journalOf(path)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
