package compat

import (
	"bytes"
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

func TestConfigurationKeys(t *testing.T) {
	offered := names{}
	offered.addJSON(t, "check", router(t, "check", "testdata/router.toml", "--json"))
	offered.compare(t, "check.txt")
	if !*renew {
		return
	}
	// Every key is a flag of check, which shows whether the file has them all.
	text, err := os.ReadFile("testdata/router.toml")
	must(t, err)
	for _, match := range flagLine.FindAllStringSubmatch(string(router(t, "check", "--help")), -1) {
		key := strings.ReplaceAll(match[2][2:], "-", "_")
		if !slices.Contains([]string{"config", "json", "help"}, key) && !bytes.Contains(text, []byte("\n"+key+" = ")) {
			t.Errorf("add the key %s to testdata/router.toml", key)
		}
	}
}

func TestReplayJSON(t *testing.T) {
	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	must(t, w.WriteFileHeader(60, layers.LinkTypeEthernet))
	for i := range int64(20) {
		must(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1e9, i*1e6), CaptureLength: 60, Length: 1500}, make([]byte, 60)))
	}
	capture.Truncate(capture.Len() - 1) // so that there is a warning
	file := filepath.Join(t.TempDir(), "in.pcap")
	must(t, os.WriteFile(file, capture.Bytes(), 0o600))

	offered := names{}
	offered.addJSON(t, "replay", router(t, "replay", file, "--rate", "6mbit", "--json"))
	offered.compare(t, "replay.txt")
}
