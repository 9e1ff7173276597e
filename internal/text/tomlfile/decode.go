package tomlfile

import (
	"bytes"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// unknown stands for a byte whose encoding cannot be told.
const unknown = string(utf8.RuneError)

// decode turns a file as an editor saved it into UTF-8 with plain line ends.
// Bytes of a legacy code page become unknown, which is harmless in a comment.
func decode(raw []byte) ([]byte, error) {
	var from encoding.Encoding
	switch has := func(prefix string) bool { return bytes.HasPrefix(raw, []byte(prefix)) }; {
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		from = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case has("\xff\xfe"), has("\xfe\xff"), len(raw) > 1 && raw[0] != 0 && raw[1] == 0:
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case len(raw) > 1 && raw[0] == 0 && raw[1] != 0:
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	if from != nil {
		var err error
		if raw, err = from.NewDecoder().Bytes(raw); err != nil {
			return nil, err
		}
	}
	raw = bytes.TrimRight(bytes.ToValidUTF8(raw, []byte(unknown)), "\x1a")
	for _, pair := range [][2]string{{"\ufeff", ""}, {"\r\r\n", "\n"}, {"\r\n", "\n"}, {"\r", "\n"}, {"\u00a0", " "}} {
		raw = bytes.ReplaceAll(raw, []byte(pair[0]), []byte(pair[1]))
	}
	return raw, nil
}
