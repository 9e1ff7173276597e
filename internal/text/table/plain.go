package table

import (
	"strings"
	"unicode"
)

// Plain keeps a name that a user chose from acting on a terminal, or from turning
// the rest of its line around.
func Plain(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.Is(unicode.Bidi_Control, r) {
			return '?'
		}
		return r
	}, text)
}
