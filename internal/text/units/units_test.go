package units

import (
	"fmt"
	"strings"
	"testing"
)

// readings wants each text to give exactly a value or, after "!", an error that contains the rest.
func readings[V any](t *testing.T, parse func(string) (V, error), cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		value, err := parse(text)
		complaint, refused := strings.CutPrefix(want, "!")
		if refused != (err != nil) || refused && !strings.Contains(err.Error(), complaint) || !refused && fmt.Sprint(value) != want {
			t.Errorf("%q: got %v, %v; want %s", text, value, err, want)
		}
	}
}

func TestCount(t *testing.T) {
	readings(t, Count, map[string]string{
		"250": "250", "250.0": "250", "1.00": "1", "1000.000": "1000", "1.000000": "1", "0.000": "0", "1.000e3": "1000",
		"1.000": "!write 1000 or 1", "250.000": "!write 250000 or 250", "1.500": "!write 1500", "1,000": "!has a comma", "1k": "!not a whole number",
	})
}

func TestBytes(t *testing.T) {
	readings(t, Bytes, map[string]string{
		"1500": "1500", "1.500kb": "1536", "64 KiB": "65536", "-4": "-4",
		"64.000": "!write 64000 or 64", "1.500 bytes": "!write 1500", "32kbit": "!which is 4096", "1.5": "!cannot be read",
	})
}

func TestNumberAndDuration(t *testing.T) {
	readings(t, Number, map[string]string{"1.000": "1", "0.002": "0.002", "10%": "0.1", "0,1": "!has a comma"})
	readings(t, Duration, map[string]string{"1.500s": "1.5s", "20 milliseconds": "20ms", "0": "0s", "20": "!has no unit"})
}

func TestRate(t *testing.T) {
	withWarning := func(text string) (string, error) {
		rate, warning, err := Rate(text)
		return strings.TrimSpace(fmt.Sprint(int64(rate), " ", warning)), err
	}
	readings(t, withWarning, map[string]string{
		"0": "0", "0MB/s": "0", "1.544mbit": "1544000", "10.000mbit": "10000000",
		"16.000 kbit/s": `16000 "16.000 kbit/s" is read as 16kbit; if the point marks thousands, write "16mbit"`,
		"100":           `!write "100mbit" for megabits`,
		"1000000":       `!write "1mbit" for bits, or "8mbit" for bytes`,
	})
}
