package compat

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// names is what a build offers, by subject: the flags of each command, say.
type names map[string][]string

func (n names) add(subject string, more ...string) {
	n[subject] = slices.Compact(slices.Sorted(slices.Values(append(n[subject], more...))))
}

// addJSON adds each member of each object in a document, as key:type.
func (n names) addJSON(t *testing.T, subject string, document []byte) {
	t.Helper()
	var value any
	must(t, json.Unmarshal(document, &value))
	n.addValue(subject+" $", value)
}

func (n names) addValue(path string, value any) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			n.addValue(path+"[]", item)
		}
	case map[string]any:
		for key, member := range value {
			if member != nil { // which says nothing of the type
				n.add(path, key+":"+jsonType(member))
			}
			n.addValue(path+"."+key, member)
		}
	}
}

func jsonType(value any) string {
	switch value.(type) {
	case map[string]any:
		return "object"
	case []any:
		return "array"
	case string:
		return "string"
	case float64:
		return "number"
	}
	return "bool"
}

// release is the folder that records one.
type release string

// eachRelease runs a test for each release that has a file, or for the one that is being recorded.
func eachRelease(t *testing.T, file string, test func(*testing.T, release)) {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join("testdata/releases/*", file)) // the pattern is sound
	if *renew != "" {
		paths = []string{filepath.Join("testdata/releases", *renew, file)}
	}
	if len(paths) == 0 {
		t.Fatal("no release has ", file)
	}
	for _, path := range paths {
		t.Run(filepath.Base(filepath.Dir(path)), func(t *testing.T) { test(t, release(filepath.Dir(path))) })
	}
}

func (r release) path(file string) string { return filepath.Join(string(r), file) }

// record returns one of the release's files. With -renew it first writes current there.
func (r release) record(t *testing.T, file, current string) string {
	t.Helper()
	if *renew != "" {
		must(t, os.WriteFile(r.path(file), []byte(current), 0o644))
	}
	text, err := os.ReadFile(r.path(file))
	must(t, err)
	if len(text) == 0 {
		t.Fatalf("%s is empty", r.path(file))
	}
	return string(text)
}

func (n names) String() string {
	var text strings.Builder
	for _, subject := range slices.Sorted(maps.Keys(n)) {
		fmt.Fprintf(&text, "%s\t%s\n", subject, strings.Join(n[subject], " "))
	}
	return text.String()
}

// lacks returns the names that are in a record and not in n.
func (n names) lacks(record string) (gone []string) {
	for line := range strings.Lines(record) {
		subject, old, _ := strings.Cut(line, "\t")
		for name := range strings.FieldsSeq(old) {
			if !slices.Contains(n[subject], name) {
				gone = append(gone, subject+": "+name)
			}
		}
	}
	return gone
}

// keeps fails for each name that is in one release's file and not in n.
func (n names) keeps(t *testing.T, r release, file string) {
	t.Helper()
	for _, name := range n.lacks(r.record(t, file, n.String())) {
		t.Errorf("%s is gone", name)
	}
}

// compare does the same for every release.
func (n names) compare(t *testing.T, file string) {
	t.Helper()
	eachRelease(t, file, func(t *testing.T, r release) { n.keeps(t, r, file) })
}

func TestOnlyAdditionsPass(t *testing.T) {
	namesOf := func(document string) names {
		n := names{}
		n.addJSON(t, "x", []byte(document))
		return n
	}
	record := namesOf(`{"a": 1, "b": [{"c": "d"}]}`).String()
	for document, want := range map[string]int{
		`{"a": 2, "b": [{"c": "", "e": 1}], "f": {}}`: 0, `{"b": [{"c": "d"}]}`: 1, `{"a": "1", "b": [{"c": "d"}]}`: 1, `{"a": 1, "b": [{"C": "d"}]}`: 1, `{"a": 1, "b": null}`: 2,
	} {
		if gone := namesOf(document).lacks(record); len(gone) != want {
			t.Errorf("from %s, these are gone: %q", document, gone)
		}
	}
}
