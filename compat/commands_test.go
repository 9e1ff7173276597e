package compat

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/weir-router/weir/internal/text/tomlfile"
)

var (
	commandList = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w),|   ) (--[\w-]+)( \w)?`)
)

func firstWords(text string) (words []string) {
	for line := range strings.Lines(text) {
		word, _, _ := strings.Cut(strings.TrimSpace(line), " ")
		words = append(words, word)
	}
	return words
}

// addCommand adds the flags and subcommands that a command's help lists. A flag
// that needs a value ends in "=".
func (n names) addCommand(t *testing.T, path ...string) {
	subject := strings.TrimSpace("router " + strings.Join(path, " "))
	help := string(router(t, append(slices.Clone(path), "--help")...))
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		suffix := map[bool]string{true: "="}[match[3] != ""]
		n.add(subject, match[2]+suffix)
		if match[1] != "" {
			n.add(subject, match[1]+suffix)
		}
	}
	list := commandList.FindStringSubmatch(help)
	if list == nil {
		return
	}
	for _, command := range firstWords(list[1]) {
		n.addCommand(t, append(slices.Clone(path), command)...)
	}
}

func TestCommandsAndFlags(t *testing.T) {
	offered := names{}
	offered.addCommand(t)
	offered.addCommand(t, "man") // which the help does not list
	offered.compare(t, "commands.txt")
}

// listed returns the first column of the table that a command prints.
func listed(t *testing.T, args ...string) []string {
	table, _, _ := strings.Cut(string(router(t, args...)), "\n\n")
	return firstWords(table)[1:]
}

func TestAlgorithmsAndScenarios(t *testing.T) {
	offered := names{}
	offered.add("algorithms", listed(t, "curve")...)
	offered.add("scenarios", listed(t, "testbed", "list")...)
	offered.compare(t, "builtin.txt")
}

// addValues adds what each key of a file is read as. Defaults may improve, so they are left out.
func (n names) addValues(t *testing.T, r release, file string, checked []byte) {
	var top map[string]json.RawMessage
	var ports struct{ Ports []map[string]json.RawMessage }
	tables, err := tomlfile.Read(r.path(file))
	must(t, errors.Join(err, json.Unmarshal(checked, &top), json.Unmarshal(checked, &ports)))
	folder, err := filepath.Abs(string(r))
	must(t, err)
	for i, values := range append([]map[string]json.RawMessage{top}, ports.Ports...) {
		for _, given := range tables[i].Entries {
			value := strings.Join(strings.Fields(strings.ReplaceAll(string(values[given.Key]), folder, "")), "")
			n.add(fmt.Sprint(file, " table ", i), given.Key+"="+value)
		}
	}
}

func TestConfigurationKeys(t *testing.T) {
	eachRelease(t, "router.toml", func(t *testing.T, r release) {
		offered, checked := names{}, router(t, "check", r.path("router.toml"), "--json")
		offered.addJSON(t, "check", checked)
		offered.addValues(t, r, "router.toml", checked)
		if offered.keeps(t, r, "check.txt"); *renew == "" {
			return
		}
		// Every key is a flag of check, which shows whether the files have them all.
		text, err := os.ReadFile(r.path("router.toml"))
		must(t, err)
		more, _ := os.ReadFile(r.path("subscribers.toml")) // the first release has none
		for _, match := range flagLine.FindAllStringSubmatch(string(router(t, "check", "--help")), -1) {
			key := strings.ReplaceAll(match[2][2:], "-", "_")
			if !slices.Contains([]string{"config", "json", "help"}, key) && !strings.Contains(string(text)+"\n"+string(more), "\n"+key+" = ") {
				t.Errorf("add the key %s to %s", key, r.path("router.toml"))
			}
		}
	})
}

func TestSubscribersFiles(t *testing.T) {
	eachRelease(t, "subscribers.toml", func(t *testing.T, r release) {
		offered, checked := names{}, router(t, "check", r.path("subscribers.toml"), "--json")
		offered.addJSON(t, "check", checked)
		offered.addValues(t, r, "subscribers.toml", checked)
		var planned struct {
			Circuits []struct {
				ID, Name, Parent string
				Addresses        []string
				Down, Up         struct {
					Min int64 `json:"min_bps"`
					Max int64 `json:"max_bps"`
					AQM string
				}
			}
		}
		must(t, json.Unmarshal(checked, &planned))
		for _, c := range planned.Circuits {
			offered.add("circuit "+c.ID, strings.ReplaceAll(fmt.Sprint(c), " ", ","))
		}
		offered.addJSON(t, "replay", router(t, "replay", smallCapture(t), "--rate", "6mbit", "--json", "--subscribers", r.path("ShapedDevices.csv"), "--topology", r.path("network.json")))
		offered.keeps(t, r, "subscribers.txt")
	})
}

func smallCapture(t *testing.T) (path string) {
	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	must(t, w.WriteFileHeader(60, layers.LinkTypeEthernet))
	notIP := []byte{12: 0x88, 13: 0xb5, 59: 0} // and not a link's control either, so it is in the default class
	for i := range int64(20) {
		must(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1e9, i*1e6), CaptureLength: 60, Length: 1500}, notIP))
	}
	capture.Truncate(capture.Len() - 1) // so that there is a warning
	file := filepath.Join(t.TempDir(), "in.pcap")
	must(t, os.WriteFile(file, capture.Bytes(), 0o600))
	return file
}

func TestReplayJSON(t *testing.T) {
	offered := names{}
	offered.addJSON(t, "replay", router(t, "replay", smallCapture(t), "--rate", "6mbit", "--json"))
	offered.compare(t, "replay.txt")
}
