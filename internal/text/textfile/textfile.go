// Package textfile undoes what editors and spreadsheets do to a text file.
package textfile

import (
	"bytes"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// plain lists what is replaced, in order: byte order marks, line ends and no-break spaces.
var plain = [][2]string{{"\ufeff", ""}, {"\r\r\n", "\n"}, {"\r\n", "\n"}, {"\r", "\n"}, {"\u00a0", " "}}

// Decode returns UTF-8 with plain line ends and spaces. Bytes of a legacy code
// page stay as they are, since only the caller knows whether a guess is safe.
func Decode(raw []byte) ([]byte, error) {
	from := wideEncoding(raw)
	if from != nil {
		var err error
		if raw, err = from.NewDecoder().Bytes(raw); err != nil {
			return nil, err
		}
	}
	raw = bytes.TrimRight(raw, "\x1a") // DOS's end of file
	for _, pair := range plain {
		if bytes.Contains(raw, []byte(pair[0])) { // ReplaceAll always copies
			raw = bytes.ReplaceAll(raw, []byte(pair[0]), []byte(pair[1]))
		}
	}
	return raw, nil
}

// wideEncoding recognises UTF-16 and UTF-32, and is nil for any other.
func wideEncoding(raw []byte) encoding.Encoding {
	has := func(prefix string) bool { return bytes.HasPrefix(raw, []byte(prefix)) }
	// With no mark, UTF-16 shows by the zero in every other byte of ASCII.
	var zeros [2]int
	start := raw[:min(len(raw), 1024)]
	for i, b := range start {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case has("\xff\xfe"), has("\xfe\xff"), zeros[1]-zeros[0] > len(start)/8:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case zeros[0]-zeros[1] > len(start)/8:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}
