package main

import (
	"strings"
	"testing"
)

func TestAnUnfairRunIsRefused(t *testing.T) {
	for output, want := range map[string]string{
		"tx budget: 0\nEAL: x\ntx budget: 0\n": "were given",
		"tx budget: 92\ntx budget: 92\n":       "neither Weir nor testpmd",
		"tx budget: 0\ntx budget: 13\n":        "unfair",
		"ld.so: object cannot be preloaded\n":  "unfair",
	} {
		var c contest
		err := c.checkPreload(output)
		got := strings.Join(c.notes, "")
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q: got %q, want %q", output, got, want)
		}
	}
}
