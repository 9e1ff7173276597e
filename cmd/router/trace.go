package main

import (
	"strings"

	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/trace"
)

// locateTrace makes the path of a trace among KEY=VALUE pairs absolute, since the
// router that reads it has another working directory.
func locateTrace(pairs []string) error {
	for i, pair := range pairs {
		key, name, ok := strings.Cut(pair, "=")
		if !ok || tomlfile.Fold(key) != "trace" {
			continue
		}
		path, err := trace.Locate(name, ".")
		if err != nil {
			return err
		}
		pairs[i] = key + "=" + path
	}
	return nil
}
