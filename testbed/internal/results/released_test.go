package results

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// leaves adds each value of a JSON document to found, by its path.
func leaves(found map[string]any, path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for key, member := range value {
			leaves(found, path+"."+key, member)
		}
	case []any:
		for i, item := range value {
			leaves(found, fmt.Sprintf("%s[%d]", path, i), item)
		}
	default:
		found[path] = value
	}
}

func leavesOf(t *testing.T, text []byte, err error) map[string]any {
	var document any
	if err == nil {
		err = json.Unmarshal(text, &document)
	}
	if err != nil {
		t.Fatal(err)
	}
	found := map[string]any{}
	leaves(found, "", document)
	return found
}

// Package compat says how these files are made.
func TestReleasedResultsOpenWhole(t *testing.T) {
	files, _ := filepath.Glob("../../../compat/testdata/results/*/results.json")
	if len(files) == 0 {
		t.Fatal("there are no results to open")
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		old := leavesOf(t, text, err)
		run, err := Read(file)
		if err != nil {
			t.Fatal(err)
		}
		text, err = json.Marshal(&run)
		current := leavesOf(t, text, err)
		for path, was := range old {
			is, kept := current[path]
			if !kept || is != was {
				t.Fatalf("%s: once read and written again, %s is %v, and was %v", file, path, is, was)
			}
		}
	}
}
