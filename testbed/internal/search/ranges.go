package search

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/text/units"
)

// Range is the values that a key, or a name in a formula, may take.
type Range struct {
	Name      string
	Low, High float64 // a time is in milliseconds
	IsTime    bool
}

// ParseRange reads text such as max_p=0.01..0.5 or grace=5ms..200ms.
func ParseRange(text string) (r Range, err error) {
	name, ends, _ := strings.Cut(text, "=")
	low, high, ok := strings.Cut(ends, "..")
	r.Name = strings.TrimSpace(name)
	read := func(text string) (value float64, isTime bool) {
		if n, err := units.Number(text); err == nil {
			return n, false
		}
		d, err := units.Duration(text)
		ok = ok && err == nil
		return float64(d) / float64(time.Millisecond), true
	}
	var lowIsTime bool
	r.Low, lowIsTime = read(low)
	r.High, r.IsTime = read(high)
	if !ok || r.Name == "" || r.Low >= r.High || lowIsTime != r.IsTime && r.Low != 0 {
		return r, fmt.Errorf("--search: %.60q is not a range; write the lower end first, like max_p=0.01..0.5 or grace=5ms..200ms", text)
	}
	return r, nil
}

// at returns the value for any number; 0 is the middle. A range above 0 is searched by ratios.
// Three digits are kept, so that the winner is exactly what is printed.
func (r Range) at(x float64) string {
	share := 1 / (1 + math.Exp(-x))
	value := r.Low + share*(r.High-r.Low)
	if r.Low > 0 {
		value = r.Low * math.Pow(r.High/r.Low, share)
	}
	if slices.Contains([]string{"limit", "flows", "quantum", "burst", "device_queue", "mean_packet"}, r.Name) {
		return strconv.Itoa(int(math.Round(value)))
	}
	value, _ = strconv.ParseFloat(strconv.FormatFloat(value, 'g', 3, 64), 64) // which has just been printed
	text := strconv.FormatFloat(value, 'f', -1, 64)
	if r.IsTime {
		text += "ms"
	}
	return text
}

// formulaNames are what a formula reads by itself. A range of such a name is the key's.
var formulaNames = []string{"min_th", "max_th", "max_p", "limit"}

// Settings returns the fixed settings with the ranges' values. A name that the formula
// has is replaced there, and any other is a key.
func Settings(fixed []config.Setting, ranges []Range, values []string) []config.Setting {
	settings := slices.Clone(fixed)
	curve := slices.IndexFunc(settings, func(s config.Setting) bool { return s.Key == "curve" })
	for i, r := range ranges {
		name := regexp.MustCompile(`\b` + regexp.QuoteMeta(r.Name) + `\b`)
		switch {
		case curve < 0 || slices.Contains(formulaNames, r.Name) || !name.MatchString(settings[curve].Text):
			settings = append(settings, config.Setting{Key: tomlfile.Fold(r.Name), Text: values[i], Where: "--search"})
		case strings.HasPrefix(values[i], "-"):
			settings[curve].Text = name.ReplaceAllLiteralString(settings[curve].Text, "("+values[i]+")")
		default:
			settings[curve].Text = name.ReplaceAllLiteralString(settings[curve].Text, values[i])
		}
	}
	return settings
}

// Middle returns the values at which a search starts.
func Middle(ranges []Range) []string { return valuesAt(ranges, make([]float64, len(ranges))) }

func valuesAt(ranges []Range, x []float64) (values []string) {
	for i, r := range ranges {
		values = append(values, r.at(x[i]))
	}
	return values
}
