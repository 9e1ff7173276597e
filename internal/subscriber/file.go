package subscriber

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"

	"github.com/weir-router/weir/internal/text/textfile"
)

// file is a file's text, in UTF-8 with plain line ends.
type file struct {
	path, text string
	notes      *warnings
}

func (f *file) errorf(line int, format string, args ...any) error {
	return fmt.Errorf("%s:%d: %w", f.path, line, fmt.Errorf(format, args...))
}

func (f *file) warnf(line int, format string, args ...any) {
	text := f.notes.count(format)
	if text != nil {
		*text = f.errorf(line, format, args...).Error()
	}
}

func readFile(path string, limit int64, notes *warnings) (*file, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%s: there is no such file; check the path", path)
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s: this is a folder, a pipe or a device; name a file, which a reload can read again", path)
	case info.Size() > limit:
		return nil, fmt.Errorf("%s: the file is over the limit of %d MB; is it the right one?", path, limit>>20)
	}
	in, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = in.Close() }() // it was only read
	raw := make([]byte, info.Size()+1)
	n, err := io.ReadFull(in, raw)
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, err
	}
	if int64(n) != info.Size() {
		return nil, fmt.Errorf("%s: the file changed while it was read; write it under another name, and then rename it", path)
	}
	return decode(path, raw[:n], notes)
}

// notText is how the files begin that are given by mistake.
var notText = []struct{ magic, advice string }{
	{"PK\x03\x04", "a workbook (.xlsx or .ods) or a zip archive, not text; save the sheet as CSV UTF-8"},
	{"\xd0\xcf\x11\xe0", "an .xls workbook, not text; save the sheet as CSV UTF-8"},
	{"\x1f\x8b", "compressed; unpack it with gunzip"},
	{`{\rtf`, "rich text; save it as plain text"},
}

func decode(path string, raw []byte, notes *warnings) (*file, error) {
	for _, kind := range notText {
		if bytes.HasPrefix(raw, []byte(kind.magic)) {
			return nil, fmt.Errorf("%s: the file is %s", path, kind.advice)
		}
	}
	raw, err := textfile.Decode(raw)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s: %w; save the file as UTF-8", path, err)
	case len(bytes.TrimSpace(raw)) == 0:
		return nil, fmt.Errorf("%s: the file is empty; did the export fail?", path)
	case bytes.Count(raw, []byte("\n")) > maxLines:
		return nil, fmt.Errorf("%s: the file is over the limit of %d lines; is it the right one?", path, maxLines)
	}
	f := &file{path: path, text: string(raw), notes: notes}
	if utf8.Valid(raw) {
		return f, nil
	}
	return f, f.fromCodePage()
}

// fromCodePage reads the lines that are not UTF-8 as Windows-1252. Western words
// have few accents in a row, while other scripts give long runs of such bytes, and
// which script cannot be told.
func (f *file) fromCodePage() error {
	const longestRun = 3
	var text strings.Builder
	text.Grow(len(f.text))
	number := 0
	for line := range strings.Lines(f.text) {
		number++
		if utf8.ValidString(line) {
			text.WriteString(line)
			continue
		}
		run := 0
		for _, b := range []byte(line) {
			r := charmap.Windows1252.DecodeByte(b)
			switch {
			case b < utf8.RuneSelf:
				run = 0
			case r == '\u00a0':
				r = ' '
			default:
				run++
			}
			if run > longestRun || r == utf8.RuneError {
				return f.errorf(number, "the line is not UTF-8, and its code page cannot be told; save the file as UTF-8")
			}
			text.WriteRune(r)
		}
		f.warnf(number, "the line is not UTF-8, and is read as Windows-1252; if names look wrong, save the file as UTF-8")
	}
	f.text = text.String()
	return nil
}

func isPadding(r rune) bool { return r == 0 || r == '\u200b' || unicode.IsSpace(r) }

func isVisibleASCII(b byte) bool { return b > ' ' && b <= '~' }

// trim removes spaces, the invisible ones too.
func trim(text string) string {
	if text == "" || isVisibleASCII(text[0]) && isVisibleASCII(text[len(text)-1]) {
		return text // as for nearly every cell
	}
	return strings.TrimFunc(text, isPadding)
}

// tidy gives a name one spelling, on one line, however a program stored its accents and spaces.
func tidy(name string) string {
	if isPrintableASCII(name) {
		return trim(name)
	}
	return norm.NFC.String(strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) {
			return ' '
		}
		return r
	}, trim(name)))
}

func isPrintableASCII(text string) bool {
	for i := range len(text) {
		if text[i] != ' ' && !isVisibleASCII(text[i]) {
			return false
		}
	}
	return true
}

// fold keeps only the letters and digits of a header or a key, in lower case.
func fold(word string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, word)
}
