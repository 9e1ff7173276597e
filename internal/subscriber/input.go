package subscriber

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// input is a file as it was read.
type input struct {
	path string
	raw  []byte
	sum  [sha256.Size]byte // of raw
	pipe bool              // so it cannot be read again
}

func newInput(path string, raw []byte) input {
	return input{path: path, raw: raw, sum: sha256.Sum256(raw)}
}

// readInput reads a file or a pipe. If before is that pipe, it is returned in place of waiting for a writer.
func readInput(path string, limit int64, before input) (input, error) {
	if before.pipe && before.path == path {
		return before, nil
	}
	tooLarge := fmt.Errorf("%s: the file is over the limit of %d MB; is it the right one?", path, limit>>20)
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return input{}, fmt.Errorf("%s: there is no such file; check the path", path)
	case err != nil:
		return input{}, err
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeNamedPipe:
		return input{}, fmt.Errorf("%s: this is a folder or a device; name a file", path)
	case info.Size() > limit:
		return input{}, tooLarge
	}
	f, err := os.Open(path)
	if err != nil {
		return input{}, err
	}
	defer func() { _ = f.Close() }()      // it was only read
	if info, err = f.Stat(); err != nil { // a new file may have been renamed into place since
		return input{}, err
	}
	raw := bytes.NewBuffer(make([]byte, 0, min(info.Size(), limit)+bytes.MinRead))
	n, err := raw.ReadFrom(io.LimitReader(f, limit+1))
	switch {
	case err != nil:
		return input{}, err
	case n > limit:
		return input{}, tooLarge
	case info.Mode().IsRegular() && n != info.Size():
		return input{}, fmt.Errorf("%s: the file changed while it was read; write it under another name, and then rename it", path)
	}
	in := newInput(path, raw.Bytes())
	in.pipe = !info.Mode().IsRegular()
	return in, nil
}

// equal reports whether two inputs are the same text at the same path.
func (in input) equal(other input) bool { return in.path == other.path && in.sum == other.sum }

// release lets go of the text, unless it cannot be had again.
func (in *input) release() {
	if !in.pipe {
		in.raw = nil
	}
}
