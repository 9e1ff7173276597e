package subscriber

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// jsonFile walks a file's tokens, and so knows their order and their places.
type jsonFile struct {
	*file
	tokens *json.Decoder
	// The first counted bytes have this many line ends.
	counted, lineEnds int
}

// notJSON matches a string, which stays, or else what people and Python leave in JSON: a
// comment, a Markdown fence, a comma before a closing bracket, or a number that is none.
var notJSON = regexp.MustCompile(`"(?:[^"\\\n]|\\.)*"|` + aside + `|,(?:\s|` + aside + `\n)*[}\]]|NaN|-?Infinity`)

const aside = "(?://|#|```).*"

// startsAnObject matches the start of a JSON file, and of no CSV.
var startsAnObject = regexp.MustCompile(`^(?:\s|` + aside + `\n)*\{`)

// mended returns text without those, and with the same lines.
func mended(text string) string {
	return notJSON.ReplaceAllStringFunc(text, func(found string) string {
		switch found[0] {
		case '"':
			return found
		case ',':
			return " " + mended(found[1:])
		case 'N', 'I', '-':
			return `"` + found + `"`
		}
		return ""
	})
}

const cutOff = "the file is cut off, or a closing brace is missing"

func openJSON(text *file) (*jsonFile, error) {
	f := &jsonFile{file: text}
	err := f.checkSyntax()
	if err != nil && !strings.HasSuffix(err.Error(), cutOff) {
		f.text = mended(f.text)
		err = f.checkSyntax()
	}
	f.tokens, f.counted, f.lineEnds = json.NewDecoder(strings.NewReader(f.text)), 0, 0
	f.tokens.UseNumber()
	return f, err
}

// before returns the text up to the byte before an offset.
func (f *jsonFile) before(offset int64) string {
	return f.text[:max(min(int(offset), len(f.text))-1, 0)]
}

// line gives the line of the byte before an offset. It counts from the last one asked for.
func (f *jsonFile) line(offset int64) int {
	at := len(f.before(offset))
	if at >= f.counted {
		f.lineEnds += strings.Count(f.text[f.counted:at], "\n")
	} else {
		f.lineEnds -= strings.Count(f.text[at:f.counted], "\n")
	}
	f.counted = at
	return f.lineEnds + 1
}

// nextValue returns the offset after the first byte of a list's next value.
func (f *jsonFile) nextValue() int64 {
	return int64(len(f.text)-len(strings.TrimLeft(f.text[f.tokens.InputOffset():], ", \t\n"))) + 1
}

func (f *jsonFile) errorAt(offset int64, format string, args ...any) error {
	before := f.before(offset)
	column := utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]) + 1
	return f.errorf(f.line(offset), "column %d: %w", column, fmt.Errorf(format, args...))
}

func (f *jsonFile) checkSyntax() error {
	err := json.Unmarshal([]byte(f.text), new(json.RawMessage))
	bad := (*json.SyntaxError)(nil)
	if !errors.As(err, &bad) {
		return err
	}
	fix := "put names in straight double quotes, a comma between entries, and numbers like 2.5"
	switch {
	case strings.Contains(err.Error(), "max depth"):
		return f.errorAt(bad.Offset, "the nodes are over the limit of %d levels; flatten the tree", maxDepth)
	case strings.Contains(err.Error(), "unexpected end"):
		fix = cutOff
	case trim(f.before(bad.Offset)) == "":
		fix = "a network.json starts with {, and ShapedDevices.csv goes with the key subscribers"
	}
	return f.errorAt(bad.Offset, "this is not JSON: %v; %s", err, fix)
}

// token cannot fail once checkSyntax has passed.
func (f *jsonFile) token() json.Token {
	t, _ := f.tokens.Token()
	return t
}

// key reads an object's next key, and gives the place of its closing quote.
func (f *jsonFile) key() (string, int64) {
	key, _ := f.token().(string)
	return key, f.tokens.InputOffset()
}

// skip passes over the rest of a value, given its first token.
func (f *jsonFile) skip(first json.Token) {
	if _, opens := first.(json.Delim); opens {
		for f.tokens.More() {
			f.skip(f.token())
		}
		f.token()
	}
}
