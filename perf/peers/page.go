package main

import (
	"fmt"
	"os"
	"strings"
)

// A part's results stand in a Markdown page between two comments.
const blockStart, blockEnd = "<!-- %s -->\n", "<!-- end -->\n"

func block(part, results string) string { return fmt.Sprintf(blockStart, part) + results + blockEnd }

// updatePage replaces a part's results in a page.
func updatePage(path, part, results string) error {
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	start := fmt.Sprintf(blockStart, part)
	before, rest, _ := strings.Cut(string(page), start)
	old, after, found := strings.Cut(rest, blockEnd)
	if !found || strings.Contains(old, "<!--") {
		return fmt.Errorf("%s has no place for the results; add the lines %q and %q", path, strings.TrimSpace(start), strings.TrimSpace(blockEnd))
	}
	return os.WriteFile(path, []byte(before+block(part, results)+after), 0o644)
}
