package atomicfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
)

func TestAFailedWriteLeavesOnlyTheOldFile(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "results")
	if err := WriteBytes(path, []byte("old")); err != nil {
		t.Fatal(err)
	}
	failure := errors.New("the source broke")
	err := Write(path, func(w io.Writer) error {
		_, err := w.Write(make([]byte, 1<<20)) // more than is buffered
		return errors.Join(err, failure)
	})
	kept, _ := os.ReadFile(path)
	files, _ := os.ReadDir(dir)
	if !errors.Is(err, failure) || string(kept) != "old" || len(files) != 1 {
		t.Errorf("error %v, contents %.10q, files %v", err, kept, files)
	}
}

func TestALinkIsWrittenThrough(t *testing.T) {
	dir := t.TempDir()
	target, link := filepath.Join(dir, "target"), filepath.Join(dir, "link")
	if err := errors.Join(WriteBytes(target, []byte("old")), os.Symlink(target, link), WriteBytes(link, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	if got, err := os.ReadFile(target); string(got) != "new" {
		t.Errorf("the target holds %q, %v", got, err)
	}
}
