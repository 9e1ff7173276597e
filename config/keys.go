package config

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/weir-router/weir/internal/text/units"
)

// key ties a name to a field of T.
type key[T any] struct {
	name, help string
	isSwitch   bool
	set        func(to *T, text string) error
	// show gives the value in a form that is both TOML and JSON, and whether it is zero.
	show func(*T) (string, bool)
}

func literal[V any](value V) string {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // the values are plain and finite
	return strings.TrimSpace(text.String())
}

// field makes a key from a parser and the field that it fills.
func field[T any, V comparable](name, help string, parse func(string) (V, error), at func(*T) *V) key[T] {
	var zero V
	_, isSwitch := any(zero).(bool)
	return key[T]{
		name: name, help: help, isSwitch: isSwitch,
		set: func(to *T, text string) (err error) {
			*at(to), err = parse(text)
			return err
		},
		show: func(from *T) (string, bool) {
			if s, ok := any(*at(from)).(fmt.Stringer); ok {
				return literal(s.String()), *at(from) == zero
			}
			return literal(*at(from)), *at(from) == zero
		},
	}
}

// positive refuses the zero that a description would take for "not given".
func positive[V ~int | ~int64 | ~float64](parse func(string) (V, error)) func(string) (V, error) {
	return func(text string) (V, error) {
		v, err := parse(text)
		if err == nil && v <= 0 {
			err = fmt.Errorf("%.40q is not above 0; give a larger value, or leave the key out for the default", text)
		}
		return v, err
	}
}

func word[V ~string](text string) (V, error) { return V(strings.ToLower(strings.TrimSpace(text))), nil }
func trimmed(text string) (string, error)    { return strings.TrimSpace(text), nil }

var (
	count    = positive(units.Count)
	size     = positive(units.Bytes)
	number   = positive(units.Number)
	duration = positive(units.Duration)
)
