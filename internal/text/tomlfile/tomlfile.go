// Package tomlfile reads the flat TOML of configurations and scenarios. It gives
// each value as text, as a flag would, with the line that it came from.
package tomlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/weir-router/weir/internal/text/textfile"
)

const (
	maxSize  = 256 << 10
	maxLines = 20000
)

// unknown stands for a byte of a legacy code page, which is harmless in a comment.
const unknown = string(utf8.RuneError)

// Entry is a key and its value.
type Entry struct {
	Key   string // lower case, with underscores
	Text  string // an array is in brackets, with commas
	Where string // such as "router.toml:12"
}

// Errorf returns an error that names the entry's place and key.
func (e Entry) Errorf(format string, args ...any) error {
	err := fmt.Errorf("%.64s: "+format, append([]any{e.Key}, args...)...)
	if e.Where == "" {
		return err
	}
	return fmt.Errorf("%s: %w", e.Where, err)
}

// Table is the entries under one header, or before the first.
type Table struct {
	Name, Where string
	Entries     []Entry
}

// Find returns the entry for a key, or an empty one at the table's own place.
func (t Table) Find(key string) Entry {
	for _, e := range t.Entries {
		if e.Key == key {
			return e
		}
	}
	return Entry{Key: key, Where: t.Where}
}

// Fold returns a key as Entry has it.
func Fold(key string) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(key)), "-", "_")
}

// Read reads a file. The first table is the one before any header.
func Read(path string) ([]Table, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	raw, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err = errors.Join(err, f.Close()); err != nil {
		return nil, err
	}
	return Parse(path, raw)
}

// Parse is Read for a file's contents.
func Parse(name string, raw []byte) ([]Table, error) {
	text, err := textfile.Decode(raw)
	text = bytes.ToValidUTF8(text, []byte(unknown))
	if len(raw) > maxSize || bytes.Count(text, []byte("\n")) > maxLines {
		return nil, fmt.Errorf("%s: the file is over the limit of %d KB and %d lines; is it the right one?", name, maxSize>>10, maxLines)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w; save the file as UTF-8", name, err)
	}
	// The decoder checks all of TOML's rules, and the parser knows the places.
	if err := toml.Unmarshal(text, new(struct{})); err != nil {
		return nil, syntaxError(name, text, err)
	}
	r := reader{name: name, tables: []Table{{Where: name}}}
	for r.Reset(text); r.NextExpression(); {
		node := r.Expression()
		if node.Kind != unstable.KeyValue {
			key, where := r.key(node)
			r.tables = append(r.tables, Table{Name: key, Where: where})
			r.current = len(r.tables) - 1
		} else if err := r.add(node, r.current); err != nil {
			return nil, err
		}
	}
	return r.tables, r.Error()
}

func syntaxError(name string, text []byte, err error) error {
	reason := strings.TrimPrefix(err.Error(), "toml: ")
	at := (*toml.DecodeError)(nil)
	if !errors.As(err, &at) {
		return fmt.Errorf("%s: %s", name, reason)
	}
	row, _ := at.Position()
	lines := strings.Split(string(text), "\n")
	line := strings.TrimSpace(lines[min(max(row, 1), len(lines))-1])
	hint := `write key = value, with text and units in straight quotes, as in rate = "10mbit", and decimals with a point`
	switch {
	case strings.Contains(line, unknown):
		hint = "the line has bytes that are not UTF-8; save the file as UTF-8"
	case strings.HasPrefix(line, "```"):
		hint = "remove the lines of backticks that came with the pasted text"
	case strings.Contains(reason, "already"):
		hint = "give each key once, and start each of several like tables with double brackets, as in [[port]]"
	}
	return fmt.Errorf("%s:%d: %.200s in %.80q; %s", name, row, reason, line, hint)
}

type reader struct {
	unstable.Parser
	name    string
	tables  []Table
	current int
}

func (r *reader) key(node *unstable.Node) (key, where string) {
	var parts []string
	for it := node.Key(); it.Next(); {
		parts = append(parts, Fold(string(it.Node().Data)))
		if where == "" {
			where = fmt.Sprintf("%s:%d", r.name, r.Shape(it.Node().Raw).Start.Line)
		}
	}
	return strings.Join(parts, "."), where
}

func (r *reader) add(node *unstable.Node, table int) error {
	var e Entry
	e.Key, e.Where = r.key(node)
	inline := inlineTables(node.Value())
	if len(inline) > 0 && table == 0 {
		for _, t := range inline {
			r.tables = append(r.tables, Table{Name: e.Key, Where: e.Where})
			for it := t.Children(); it.Next(); {
				if err := r.add(it.Node(), len(r.tables)-1); err != nil {
					return err
				}
			}
		}
		return nil
	}
	e.Text = textOf(node.Value())
	if strings.Contains(e.Text, unknown) {
		return e.Errorf("the value has bytes that are not UTF-8, so its letters cannot be told; save the file as UTF-8")
	}
	for _, other := range r.tables[table].Entries {
		if other.Key == e.Key {
			return e.Errorf("it is already set at %s; keep one", other.Where)
		}
	}
	r.tables[table].Entries = append(r.tables[table].Entries, e)
	return nil
}

// inlineTables returns the tables in a value such as [{name = "a"}, {name = "b"}].
func inlineTables(value *unstable.Node) (tables []*unstable.Node) {
	if value.Kind == unstable.InlineTable {
		return []*unstable.Node{value}
	}
	for it := value.Children(); it.Next(); {
		if it.Node().Kind != unstable.InlineTable {
			return nil
		}
		tables = append(tables, it.Node())
	}
	return tables
}

func textOf(value *unstable.Node) string {
	switch text := string(value.Data); value.Kind {
	case unstable.Array:
		var items []string
		for it := value.Children(); it.Next(); {
			items = append(items, textOf(it.Node()))
		}
		return "[" + strings.Join(items, ", ") + "]"
	case unstable.InlineTable:
		return "{…}"
	case unstable.Integer:
		if n, err := strconv.ParseInt(text, 0, 64); err == nil {
			return strconv.FormatInt(n, 10)
		}
		return text
	case unstable.Float:
		return strings.ReplaceAll(text, "_", "")
	default:
		return text
	}
}

// List splits a value that is an array, or text with commas.
func List(text string) []string {
	text = strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(text), "["), "]")
	var items []string
	for item := range strings.SplitSeq(text, ",") {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}
