package subscriber

import (
	"encoding/json"
	"errors"
	"fmt"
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

func openJSON(text *file) (*jsonFile, error) {
	f := &jsonFile{file: text, tokens: json.NewDecoder(strings.NewReader(text.text))}
	f.tokens.UseNumber()
	return f, f.checkSyntax()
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
	at := max(int(bad.Offset)-1, 0)
	before, from := trim(f.text[:at]), f.text[at:]
	fix := "put names in straight double quotes, a comma between entries, and numbers like 2.5"
	switch {
	case strings.Contains(err.Error(), "max depth"):
		return f.errorAt(bad.Offset, "the nodes are over the limit of %d levels; flatten the tree", maxDepth)
	case strings.Contains(err.Error(), "unexpected end"):
		fix = "the file is cut off, or a closing brace is missing"
	case strings.HasSuffix(before, ",") && strings.IndexAny(from, "}]") == 0:
		fix = "remove the comma before this bracket"
	case strings.HasPrefix(from, "/") || strings.HasPrefix(from, "#"):
		fix = "JSON has no comments, so remove it"
	case strings.HasPrefix(from, "`"):
		fix = "remove the lines of backticks that came with the pasted text"
	case before == "":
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
