package config

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/weir-router/weir/aqm"
)

const threePorts = "\n[[port]]\nname = \"lan0\"\n[[port]]\nname = \"guest0\"\n[[port]]\nname = \"wan0\"\n"

const aLine = "wan = \"wan0\"\ndownload = \"95mbit\"\nupload = \"19mbit\"\n"

// lineFrom resolves a file after changes, each a port's name, or "-" for none, and its settings.
func lineFrom(t *testing.T, text string, changes ...string) (Config, error) {
	t.Helper()
	path := t.TempDir() + "/router.toml"
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	g, err := Load(path)
	for _, change := range changes {
		words := strings.Fields(change)
		var settings []Setting
		for _, pair := range words[1:] {
			key, value, _ := strings.Cut(pair, "=")
			settings = append(settings, Setting{Key: key, Text: value})
		}
		if err == nil {
			g, err = g.With(strings.TrimPrefix(words[0], "-"), settings...)
		}
	}
	if err != nil {
		return Config{}, err
	}
	return g.Resolve()
}

func TestALinesDefaults(t *testing.T) {
	c, err := lineFrom(t, threePorts, "- wan=wan0 download=95mbit upload=19mbit delay=5ms")
	if err != nil {
		t.Fatal(err)
	}
	lan, up, down := c.Router.Ports[0], c.Router.Ports[2], c.Router.Download
	if lan.Rate != 0 || lan.Delay != 0 || len(c.Router.Ports) != 3 {
		t.Errorf("the LAN has %+v", lan)
	}
	if up.Rate != 19*aqm.Mbit || up.Delay == 0 || up.Ingress || up.Isolate != aqm.IsolateSources || up.Algorithm != aqm.Default || up.Grace == 0 {
		t.Errorf("the upload has %+v", up)
	}
	if down.Rate != 95*aqm.Mbit || down.Delay == 0 || !down.Ingress || down.Isolate != aqm.IsolateDestinations || down.Algorithm != aqm.Default || down.Grace == 0 {
		t.Errorf("the download has %+v", down)
	}
}

func TestCakeTrustsMarksOnlyOnTheWayUpUnlessTold(t *testing.T) {
	for change, want := range map[string]aqm.Diffserv{"- aqm=CAKE": aqm.BestEffort, "- aqm=cake diffserv=diffserv3": aqm.Diffserv3} {
		c, err := lineFrom(t, aLine+threePorts, change)
		if err != nil || c.Router.Download.Diffserv != want || c.Router.Ports[2].Diffserv != aqm.Diffserv3 {
			t.Errorf("%s gives %v\n%s", change, err, c.TOML())
		}
	}
}

func TestWaysToGiveOneLine(t *testing.T) {
	want, err := lineFrom(t, aLine+"framing = \"docsis\"\n"+threePorts+"aqm = \"cake\"\nack_filter = true\n[[port]]\nname = \"download\"\naqm = \"fq-codel\"\n")
	if err != nil {
		t.Fatal(err)
	}
	for _, way := range [][]string{
		{want.TOML()},
		{threePorts, "- wan=wan0 download=95mbit upload=19mbit framing=docsis", "upload aqm=cake ack_filter=on", "download aqm=fq-codel"},
		{aLine + threePorts, "- download=1mbit upload=none", "download rate=95mbit aqm=fq-codel framing=docsis", "wan0 upload=19mbit aqm=cake ack_filter=on framing=docsis"},
	} {
		if got, err := lineFrom(t, way[0], way[1:]...); err != nil || !reflect.DeepEqual(got.Router, want.Router) {
			t.Errorf("%q gives %v\n%s", way, err, got.TOML())
		}
	}
}

func TestADirectionCanBeLeftUnshaped(t *testing.T) {
	c, err := lineFrom(t, aLine+threePorts, "- download=none")
	if err == nil {
		c, err = lineFrom(t, c.TOML())
	}
	if err != nil || c.Router.Download.Rate != 0 {
		t.Error(err, c.Router.Download)
	}
}

func TestMistakesInALine(t *testing.T) {
	for text, want := range map[string]string{
		"download = \"95mbit\"" + threePorts:                                   "toml:1: download: name the port that the line is on",
		"wan = \"wan0\"\ndownload = \"95mbit\"" + threePorts:                   `the line has no upload rate; give one a little under what it carries, such as upload =`,
		strings.Replace(aLine, "wan0", "eth9", 1) + threePorts:                 "one of lan0, guest0, wan0",
		strings.Replace(aLine, "95mbit", "fast", 1) + threePorts:               "toml:2: download:",
		strings.Replace(aLine, "95mbit", "900gbit", 1) + threePorts:            "toml:2: rate: 900gbit is out of range",
		aLine + threePorts + "rate = \"5mbit\"":                                "leave out one of the two",
		aLine + threePorts + "[[port]]\nname = \"upload\"":                     "upload is the port wan0",
		aLine + "duplicate = \"1%\"" + threePorts:                              "toml:4: duplicate: the download cannot",
		aLine + "subscribers = \"s\"\nsubscriber_port = \"wan0\"" + threePorts: "the line is on wan0",
	} {
		if _, err := lineFrom(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
	if _, err := lineFrom(t, threePorts, "- wan=wan0 download=95mbit upload=19mbit rate=5mbit"); err == nil || !strings.Contains(err.Error(), "rate is for the download too") {
		t.Errorf("two rates for one direction give %v", err)
	}
	if c, err := lineFrom(t, aLine+threePorts+"framing = \"docsis\""); err != nil || len(c.Warnings) != 1 {
		t.Error(err, c.Warnings)
	}
}

func TestTheInstalledFileIsALineWithTheDefaultQueue(t *testing.T) {
	text, err := os.ReadFile("../packaging/router.toml")
	if err != nil {
		t.Fatal(err)
	}
	c, err := lineFrom(t, string(text))
	if down := c.Router.Download; err != nil || len(c.Warnings) > 0 || down.Rate == 0 || down.Algorithm != aqm.Default || down.Diffserv != "" {
		t.Errorf("%v\n%s", err, c.TOML())
	}
}
