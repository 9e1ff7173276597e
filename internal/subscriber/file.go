package subscriber

import (
	"bytes"
	"errors"
	"fmt"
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

// notText is how the files begin that are given by mistake.
var notText = []struct{ magic, advice string }{
	{"PK\x03\x04", "a workbook (.xlsx or .ods) or a zip archive, not text; save the sheet as CSV UTF-8"},
	{"\xd0\xcf\x11\xe0", "an .xls workbook, not text; save the sheet as CSV UTF-8"},
	{"\x1f\x8b", "compressed; unpack it with gunzip"},
	{`{\rtf`, "rich text; save it as plain text"},
}

var errEmpty = errors.New("the file is empty; did the export fail?")

func decode(in input, notes *warnings) (*file, error) {
	path, raw := in.path, in.raw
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
		return nil, fmt.Errorf("%s: %w", path, errEmpty)
	case bytes.Count(raw, []byte("\n")) > maxLines:
		return nil, fmt.Errorf("%s: the file is over the limit of %d lines; is it the right one?", path, maxLines)
	}
	f := &file{path: path, text: string(raw), notes: notes}
	if !utf8.Valid(raw) {
		f.fromCodePage()
	}
	return f, nil
}

// fromCodePage rewrites the lines that are not UTF-8. Addresses and rates are the same in
// every code page, so a row is usable even where its names cannot be read.
func (f *file) fromCodePage() {
	var text strings.Builder
	text.Grow(len(f.text))
	number, western := 0, true
	for line := range strings.Lines(f.text) {
		western = western && (utf8.ValidString(line) || looksWestern(line))
	}
	for line := range strings.Lines(f.text) {
		number++
		switch {
		case utf8.ValidString(line):
			text.WriteString(line)
		case western:
			f.warnf(number, "the line is not UTF-8, and is read as Windows-1252; if names look wrong, save the file as UTF-8")
			for _, b := range []byte(strings.ReplaceAll(line, "\xa0", " ")) {
				text.WriteRune(charmap.Windows1252.DecodeByte(b))
			}
		default:
			f.warnf(number, "the line is not UTF-8 and its code page cannot be told, so names show bytes in place of letters; save the file as UTF-8")
			for _, b := range []byte(line) {
				if b < utf8.RuneSelf {
					text.WriteByte(b)
				} else {
					fmt.Fprintf(&text, "%%%02X", b)
				}
			}
		}
	}
	f.text = text.String()
}

// looksWestern reports whether a line may be Windows-1252. Western words have few accents
// in a row, while other scripts give long runs of such bytes.
func looksWestern(line string) bool {
	const longestRun = 3
	run := 0
	for _, b := range []byte(line) {
		if b < utf8.RuneSelf {
			run = 0
		} else if b != '\xa0' {
			run++
		}
		if run > longestRun || charmap.Windows1252.DecodeByte(b) == utf8.RuneError {
			return false
		}
	}
	return true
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
