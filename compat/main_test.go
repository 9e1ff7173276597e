package compat

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/nettest/lab"
)

var (
	renew  = flag.Bool("renew", false, "record the source as the release, in place of comparing with it")
	source = flag.String("source", "..", "the checkout to examine")

	binary string // built from source
	barred error  // why there can be no namespaces
)

func TestMain(m *testing.M) { os.Exit(runTests(m)) }

func runTests(m *testing.M) int {
	flag.Parse()
	binary = os.Getenv("WEIR_BINARY")
	if binary == "" {
		folder, err := os.MkdirTemp("", "weir-compat")
		defer os.RemoveAll(folder)
		binary = filepath.Join(folder, "router")
		if err == nil {
			_, err = output(exec.Command("go", "build", "-C", *source, "-pgo=off", "-buildvcs=false", "-o", binary, "./cmd/router"))
		}
		if err = errors.Join(err, os.Setenv("WEIR_BINARY", binary)); err != nil {
			fmt.Fprintln(os.Stderr, err)
			return 1
		}
	}
	if lab.Privileged() {
		barred = lab.Usable()
		return m.Run()
	}
	barred = lab.Reenter()
	switch {
	case barred == nil:
		return 0
	case errors.Is(barred, lab.ErrBarred):
		return m.Run()
	}
	return 1
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// output runs a command. An error includes its standard error.
func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%v: %w\n%s", cmd, err, &stderr)
	}
	return out, err
}

func router(t *testing.T, args ...string) []byte {
	t.Helper()
	out, err := output(exec.Command(binary, args...))
	must(t, err)
	return out
}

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
			n.add(path, key+":"+jsonType(member))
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
	case bool:
		return "bool"
	}
	return "null"
}

// released returns a file of testdata. With -renew it first writes current there.
func released(t *testing.T, file, current string) string {
	t.Helper()
	path := filepath.Join("testdata", file)
	if *renew {
		must(t, os.WriteFile(path, []byte(current), 0o644))
	}
	text, err := os.ReadFile(path)
	must(t, err)
	if len(text) == 0 {
		t.Fatalf("%s is empty", path)
	}
	return string(text)
}

// compare fails for each name that is in the release's file and not in n.
func (n names) compare(t *testing.T, file string) {
	t.Helper()
	var current strings.Builder
	for _, subject := range slices.Sorted(maps.Keys(n)) {
		fmt.Fprintf(&current, "%s\t%s\n", subject, strings.Join(n[subject], " "))
	}
	for line := range strings.Lines(released(t, file, current.String())) {
		subject, old, _ := strings.Cut(line, "\t")
		if len(n[subject]) == 0 {
			t.Errorf("%s is gone", subject)
			continue
		}
		for name := range strings.FieldsSeq(old) {
			if !slices.Contains(n[subject], name) {
				t.Errorf("%s: %s is gone", subject, name)
			}
		}
	}
}
