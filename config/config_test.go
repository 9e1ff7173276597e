package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/weir-router/weir/aqm"
)

const clean = `mode = "bridge" # caf` + "é" + `
cpus = [0, 1]

[[port]]
name = "lan0"

[[port]]
name = "wan0"
rate = "10mbit"
delay = "100ms"
limit = 250
aqm = "red-le"
min_th = 30
max_p = 0.1
`

func load(t *testing.T, text string) (Given, Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "f.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	given, err := Load(path)
	if err != nil {
		return given, Config{}, err
	}
	c, err := given.Resolve()
	return given, c, err
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	_, want, err := load(t, clean)
	if p := want.Router.Ports[1]; err != nil || p.Rate != 10*aqm.Mbit || p.MaxTh != 90 || p.Delay.Milliseconds() != 100 {
		t.Fatalf("%v: %+v", err, want)
	}
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(clean)
		return text
	}
	edit := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, text := range map[string]string{
		"BOM": "\ufeff" + clean, "CRLF": edit("\n", "\r\n"), "CR": edit("\n", "\r"), "Latin-1": edit("é", "\xe9"),
		"UTF-16LE": utf16(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16, no BOM": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"floats":         edit("250", "250.0", "30", "30.0", "[0, 1]", "[0.0, 1.0]"),
		"quoted":         edit("250", `"250"`, "0.1", `"10%"`, "[0, 1]", `"0-1"`),
		"capitals":       edit("bridge", "Bridge", "[[port]]", "[[Port]]", "min_th", "MIN-TH", "red-le", "RED_LE", "10mbit", "10 MBIT", "100ms", "0.1 S"),
		"its own output": want.TOML(),
	} {
		if _, got, err := load(t, text); err != nil || !cmp.Equal(got, want) {
			t.Errorf("%s: %v\n%s", name, err, cmp.Diff(want, got))
		}
	}
}

func TestRates(t *testing.T) {
	for text, want := range map[string]aqm.Rate{
		"10mbit": 10e6, "10 Mbit/s": 10e6, "10Mbps": 10e6, "10M": 10e6, "1.5Gbit": 1.5e9, "10Mb/s": 10e6, "64kbit": 64e3, "10mbps": 10e6, "1e3kbit": 1e6,
	} {
		p, warnings, err := OnePort("p", []Setting{{Key: "rate", Text: text}})
		if err != nil || p.Rate != want || (len(warnings) == 1) != (text == "10mbps") {
			t.Errorf("%s: %v, %v, %v", text, p.Rate, warnings, err)
		}
	}
}

func TestRefusalsNameThePlaceAndTheFix(t *testing.T) {
	for _, c := range [][3]string{
		{"limit = 250", "limt = 250", `f.toml:11: limt: there is no such key; the nearest is "limit"`},
		{"limit = 250", "limit = 0", `f.toml:11: limit: "0" is not above 0`},
		{"limit = 250", "limit = 1.000", "could mark decimals or thousands; write 1000 or 1"},
		{"limit = 250", "bandwidth = 1", "bandwidth is tc's word: write rate"},
		{"limit = 250", "[bottleneck]", "f.toml:11: [bottleneck] belongs in a scenario"},
		{"min_th = 30", `min_th = "20%"`, "f.toml:13: min_th: a threshold is in packets"},
		{`"10mbit"`, `0`, `would send nothing; for no shaping write "none"`},
		{"limit = 250", "limit = 2.5", "not a whole number"},
		{"limit = 250", "limit = 99999999", "f.toml:11: limit: 99999999 is out of range"},
		{"limit = 250", "limit = 1\nLimit = 2", "f.toml:12: limit: it is already set at"},
		{"limit = 250", `io = "xdp"`, "belongs above the first [[port]]"},
		{"limit = 250", `target = "5ms"`, "a key of codel, pie, fq-codel, cake, not of red-le"},
		{"limit = 250", "max_th = 20", "f.toml:13: min_th: 30 is not below max_th"},
		{`"10mbit"`, `"10MB/s"`, `write "10mbit" for bits, or "80mbit" for bytes`},
		{`"10mbit"`, `1000000`, `write "1mbit" for bits, or "8mbit" for bytes`},
		{`"10mbit"`, `"1,5mbit"`, "has a comma"},
		{`"10mbit"`, `"1e30gbit"`, "far too large"},
		{`"10mbit"`, `10mbit`, "f.toml:9: "},
		{`"10mbit"`, `“10mbit”`, "straight quotes"},
		{`"100ms"`, `100`, `write "100ms" or "100s"`},
		{`"100ms"`, `"1h"`, "f.toml:10: delay: 1h0m0s is out of range"},
		{"0.1", "nan", "f.toml:14: max_p"},
		{"red-le", "redl", `f.toml:12: aqm: there is no algorithm "redl"`},
		{"red-le", "codel", "f.toml:13: min_th: this is a key of the RED family"},
		{"wan0", "lan0", "f.toml:8: name: lan0 is named twice"},
		{"wan0", "w\xe4n0", "f.toml:8: name: the value has bytes that are not UTF-8"},
		{"[[port]]\nname = \"lan0\"", "", "f.toml:1: mode: bridge joins exactly two ports"},
		{"wan0", "\x83\\\x83J", "save the file as UTF-8"}, // in Shift JIS a letter's second byte can be a backslash
		{"mode", "```toml\nmode", "remove the lines of backticks"},
		{"cpus", strings.Repeat("#", 1<<20), "over the limit"},
	} {
		if _, _, err := load(t, strings.Replace(clean, c[0], c[1], 1)); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%.30q: got %v, want %q", c[1], err, c[2])
		}
	}
}

func TestChangesMoveTheDefaultsAndShedOldKeys(t *testing.T) {
	given, before, _ := load(t, clean)
	change := func(settings ...Setting) aqm.Params {
		t.Helper()
		changed, err := given.With("wan0", settings...)
		c, failed := changed.Resolve()
		if err != nil || failed != nil {
			t.Fatal(err, failed)
		}
		return c.Router.Ports[1].Params
	}
	if p := change(Setting{Key: "rate", Text: "1gbit"}); p.MinTh != 30 || p.Weight >= before.Router.Ports[1].Weight {
		t.Errorf("after a new rate: %+v", p)
	}
	if p := change(Setting{Key: "aqm", Text: "codel"}); p.MinTh != 0 || p.Limit != 250 {
		t.Errorf("after a new algorithm: %+v", p)
	}
	if p := change(Setting{Key: "min-th"}); p.MinTh != 4 {
		t.Errorf("after an empty value: %+v", p)
	}
	if again, _ := given.Resolve(); !cmp.Equal(again, before) {
		t.Error("a change altered the settings that it started from")
	}
}

func TestTheExampleIsValid(t *testing.T) {
	text, err := os.ReadFile("../packaging/router.toml")
	if _, c, failed := load(t, string(text)); err != nil || failed != nil || len(c.Router.Ports) != 2 || c.Warnings != nil {
		t.Error(err, failed, c.Warnings)
	}
}
