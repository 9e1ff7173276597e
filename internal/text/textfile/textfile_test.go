package textfile

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryEncodingAndLineEndGivesTheCleanText(t *testing.T) {
	const clean = "name,rate\nZoë 北,10\n\nlast,5\n"
	for name, e := range map[string]encoding.Encoding{
		"UTF-8":            unicode.UTF8,
		"UTF-8, marked":    unicode.UTF8BOM,
		"UTF-16LE":         unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":         unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16LE, marked": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, marked": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32LE, marked": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE, marked": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			saved, err := e.NewEncoder().String(strings.NewReplacer("\n", end, " ", "\u00a0").Replace(clean) + "\x1a")
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Decode([]byte(saved)); string(got) != clean {
				t.Errorf("%s with %q: %q, %v", name, end, got, err)
			}
		}
	}
}

func TestALegacyCodePageIsNotGuessedAt(t *testing.T) {
	const latin1 = "Zo\xeb\n"
	if got, err := Decode([]byte(latin1)); string(got) != latin1 {
		t.Errorf("%q, %v", got, err)
	}
}
