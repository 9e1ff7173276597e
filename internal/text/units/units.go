// Package units reads quantities as people write them, and refuses what could
// be read in two ways.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/weir-router/weir/aqm"
)

var quantity = regexp.MustCompile(`^([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([\pL%/]*)$`)

// split returns a quantity's number and unit. example is shown if it has none.
func split(text, example string) (float64, string, error) {
	if parts := quantity.FindStringSubmatch(strings.TrimSpace(text)); parts != nil {
		if n, err := strconv.ParseFloat(parts[1], 64); err == nil {
			return n, parts[2], nil
		}
	}
	if strings.Contains(text, ",") {
		return 0, "", fmt.Errorf("%.40q has a comma, which could mark decimals or thousands; use a point for decimals and nothing for thousands, as in %s", text, example)
	}
	return 0, "", unreadable(text, example)
}

func unreadable(text, example string) error {
	return fmt.Errorf("%.40q cannot be read; write it like %s", text, example)
}

var grouped = regexp.MustCompile(`^\s*\+?([1-9]\d{0,2})\.(\d{3})(?:$|[^\deE])`)

// Thousands reports whether a number is written like 1.000, where much of the
// world would take the point for a mark of thousands. It returns that reading.
func Thousands(text string) (digits string, could bool) {
	parts := grouped.FindStringSubmatch(text)
	if parts == nil {
		return "", false
	}
	return parts[1] + parts[2], true
}

// checkThousands is for whole numbers, where three decimals are the less likely reading.
func checkThousands(text string, n float64) error {
	digits, could := Thousands(text)
	if could {
		return fmt.Errorf("%.40q has a point, which could mark decimals or thousands; write %s or %.0f", text, digits, n)
	}
	return nil
}

func whole(text string, n float64) (int64, error) {
	if math.Abs(n) >= 1<<53 {
		return 0, fmt.Errorf("%.40q is far too large; use a smaller value", text)
	}
	return int64(math.Round(n)), nil
}

var prefixes = map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40}

var rateUnit = regexp.MustCompile(`^(?i)([kmgt]i?)?(bits?|bytes?|b)?(/s|/sec|ps)?$`)

// Rate reads bits per second. The warning is for a rate that tc, or a person, may read otherwise.
func Rate(text string) (rate aqm.Rate, warning string, err error) {
	const example = `"10mbit" or "1.5 Gbit/s"`
	n, unit, err := split(text, example)
	if err != nil {
		return 0, "", err
	}
	parts := rateUnit.FindStringSubmatch(unit)
	if parts == nil || parts[2] == "" && parts[3] != "" {
		return 0, "", unreadable(text, example)
	}
	bits, err := whole(text, n*prefixes[strings.ToLower(parts[1])])
	if err != nil {
		return 0, "", err
	}
	rate = aqm.Rate(bits)
	if rate <= 0 { // no unit makes a rate of this, and the caller says what to write
		return rate, "", nil
	}
	if unit == "" && n < 10_000 {
		return 0, "", fmt.Errorf(`%.40q has no unit; write "%gmbit" for megabits, %q for bits, or %q for bytes per second`, text, n, rate.String(), (8 * rate).String())
	}
	base, lower := parts[2], unit == strings.ToLower(unit)
	if unit == "" || base == "B" || strings.HasPrefix(strings.ToLower(base), "byte") || lower && base == "b" && parts[3] != "ps" && unit != "kb/s" {
		return 0, "", fmt.Errorf("%.40q could mean bits or bytes per second; write %q for bits, or %q for bytes", text, rate.String(), (8 * rate).String())
	}
	if lower && base == "b" && parts[3] == "ps" {
		warning = fmt.Sprintf("%q is read as bits, %v; tc would read it as bytes, %v", text, rate, 8*rate)
	}
	// Lines are sold as "16.000 kbit/s" in some countries. 1.544mbit is plainly a decimal.
	digits, could := Thousands(text)
	if could && strings.EqualFold(parts[1], "k") && strings.HasSuffix(digits, "0") {
		warning = fmt.Sprintf("%q is read as %v; if the point marks thousands, write %q", text, rate, (1000 * rate).String())
	}
	return rate, warning, nil
}

var timeUnits = map[string]time.Duration{
	"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "usec": time.Microsecond,
	"ms": time.Millisecond, "msec": time.Millisecond, "s": time.Second, "sec": time.Second, "secs": time.Second,
	"m": time.Minute, "min": time.Minute, "h": time.Hour,
	"microseconds": time.Microsecond, "milliseconds": time.Millisecond, "second": time.Second, "seconds": time.Second,
	"minute": time.Minute, "minutes": time.Minute,
}

// Duration reads a time. Only 0 may go without a unit.
func Duration(text string) (time.Duration, error) {
	const example = `"100ms" or "1.5s"`
	if d, err := time.ParseDuration(strings.TrimSpace(text)); err == nil {
		return d, nil
	}
	n, unit, err := split(text, example)
	switch scale, ok := timeUnits[strings.ToLower(unit)]; {
	case err != nil || n == 0:
		return 0, err
	case unit == "":
		return 0, fmt.Errorf(`%g has no unit; write "%[1]gms" or "%[1]gs"`, n)
	case !ok:
		return 0, unreadable(text, example)
	default:
		ns, err := whole(text, n*float64(scale))
		return time.Duration(ns), err
	}
}

var sizeUnits = map[string]float64{"": 1, "b": 1, "bytes": 1, "k": 1 << 10, "kb": 1 << 10, "kib": 1 << 10, "m": 1 << 20, "mb": 1 << 20, "mib": 1 << 20}

// Bytes reads a size. As in tc, k and m are powers of 1024.
func Bytes(text string) (int, error) {
	const example = `1500 or "64kb"`
	n, unit, err := split(text, example)
	if err != nil {
		return 0, err
	}
	prefix, inBits := strings.CutSuffix(strings.ToLower(unit), "bit")
	scale, ok := sizeUnits[prefix]
	if ok && inBits {
		return 0, fmt.Errorf("%.40q is in bits; write the size in bytes, which is %.0f", text, n*scale/8)
	}
	if scale == 1 {
		if err := checkThousands(text, n); err != nil {
			return 0, err
		}
	}
	if !ok || scale == 1 && n != math.Trunc(n) {
		return 0, unreadable(text, example)
	}
	size, err := whole(text, n*scale)
	return int(size), err
}

// Number reads a finite number, which may be a percentage.
func Number(text string) (float64, error) {
	const example = "30 or 0.1"
	n, unit, err := split(text, example)
	switch {
	case unit == "%":
		return n / 100, nil
	case unit != "":
		return 0, unreadable(text, example)
	}
	return n, err
}

// Count reads a whole number; 30.0 is one, and 30.000 is refused.
func Count(text string) (int, error) {
	n, unit, err := split(text, "250")
	if err != nil {
		return 0, err
	}
	if err := checkThousands(text, n); err != nil {
		return 0, err
	}
	if unit != "" || n != math.Trunc(n) {
		return 0, fmt.Errorf("%.40q is not a whole number; write one like 250, with no unit", text)
	}
	count, err := whole(text, n)
	return int(count), err
}

// Bool reads a yes or a no.
func Bool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, unreadable(text, "true or false")
}
