package cli

import (
	"fmt"
	"io/fs"
	"os"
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
		// To the router, /dev/stdin and /dev/fd are its own, and an idle pipe would hold up its changes.
		if info, err := os.Stat(path); err == nil && info.Mode().Type() == fs.ModeNamedPipe || path == "/dev/stdin" || strings.HasPrefix(path, "/dev/fd/") {
			return fmt.Errorf("trace: the running router cannot read the pipe %s; save it in a file", path)
		}
		pairs[i] = key + "=" + path
	}
	return nil
}
