package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/weir-router/weir/internal/text/textfile"
	"github.com/weir-router/weir/internal/text/tomlfile"
)

// Limits on a trace.
const (
	maxSize   = 128 << 20
	maxMillis = 24 * 60 * 60 * 1000
)

// Locate returns a trace's name as seen from a folder: a relative path is made absolute.
func Locate(name, folder string) (string, error) {
	name = strings.TrimSpace(name)
	if name == "" || name == Synthetic || filepath.IsAbs(name) {
		return name, nil
	}
	return filepath.Abs(filepath.Join(folder, name))
}

// Anchor takes the traces that a file's tables name as relative to that file.
func Anchor(tables []tomlfile.Table, file string) (err error) {
	for _, t := range tables {
		for i := range t.Entries {
			if e := &t.Entries[i]; e.Key == "trace" && err == nil {
				e.Text, err = Locate(e.Text, filepath.Dir(file))
			}
		}
	}
	return err
}

// Read reads the trace in a file or a pipe, or makes the one that is named Synthetic.
func Read(name string) (*Trace, error) {
	path, err := Locate(name, ".")
	if err != nil {
		return nil, err
	}
	if path == Synthetic {
		return synthesize(), nil
	}
	if again, isPipe := pipes.Load(path); isPipe {
		return again.(func() (*Trace, error))()
	}
	switch info, err := os.Stat(path); {
	case err != nil:
		return nil, fmt.Errorf("%w; name a Mahimahi trace, or %s", err, Synthetic)
	case info.Mode().Type() == fs.ModeNamedPipe:
		once, _ := pipes.LoadOrStore(path, sync.OnceValues(func() (*Trace, error) { return readFile(path) }))
		return once.(func() (*Trace, error))()
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is a folder or a device; name a file", path)
	case info.Size() > maxSize:
		return nil, tooLarge(path)
	}
	return readFile(path)
}

// pipes holds, by path, a function that gives what each pipe held. Settings are resolved
// for each port and at each change, and a pipe can be read only once.
var pipes sync.Map

// Piped reports whether the trace came from a pipe, so that no other process can read it by its name.
func (t *Trace) Piped() bool {
	_, isPipe := pipes.Load(t.name)
	return isPipe
}

func tooLarge(path string) error {
	return fmt.Errorf("%s is over the limit of %d MB; a trace repeats, so keep its first part", path, maxSize>>20)
}

func readFile(path string) (*Trace, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	raw, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err = errors.Join(err, f.Close()); err != nil {
		return nil, err
	}
	if len(raw) > maxSize {
		return nil, tooLarge(path)
	}
	return Parse(path, raw)
}

// Parse is Read for a file's contents.
func Parse(name string, raw []byte) (*Trace, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	t, number := &Trace{name: name}, 0
	for line := range bytes.Lines(text) {
		number++
		if comment := bytes.IndexByte(line, '#'); comment >= 0 && !textfile.IsFormulaError(string(line[comment:])) {
			line = line[:comment]
		}
		// A spreadsheet adds empty cells and quotes.
		line = bytes.TrimLeft(bytes.TrimRight(line, " \t\n,;\""), " \t\"")
		if len(line) == 0 {
			continue
		}
		millis, err := wholeNumber(line)
		switch {
		case err != nil:
			return nil, fmt.Errorf("%s:%d: %.20q is not a whole number of milliseconds; a Mahimahi trace has one on each line, and # starts a comment", name, number, line)
		case millis > maxMillis:
			return nil, fmt.Errorf("%s:%d: %d ms is over the limit of 24 hours; count milliseconds from the trace's start", name, number, millis)
		case len(t.steps) > 0 && uint32(millis) < t.last().millis:
			return nil, fmt.Errorf("%s:%d: %d follows %d, and a trace's times never decrease; sort it with `sort -n`", name, number, millis, t.last().millis)
		}
		t.add(uint32(millis))
	}
	switch {
	case len(t.steps) == 0:
		return nil, fmt.Errorf("%s holds no times; the one line 1 is a trace of 12 Mbit/s", name)
	case t.last().millis == 0:
		return nil, fmt.Errorf("%s:%d: the trace ends at 0 ms, so it cannot repeat; its last time must be above 0", name, number)
	}
	return t, nil
}

// wholeNumber also reads 12.0, and 1.2e+01 as NumPy saves it. In 1.000 the point may mark thousands.
func wholeNumber(text []byte) (uint64, error) {
	n, err := strconv.ParseUint(string(bytes.TrimSuffix(text, []byte(".0"))), 10, 64)
	if err == nil || !bytes.ContainsAny(text, "eE") {
		return n, err
	}
	if f, err := strconv.ParseFloat(string(text), 64); err == nil && f >= 0 && f < 1<<63 && f == math.Trunc(f) {
		return uint64(f), nil
	}
	return 0, err
}
