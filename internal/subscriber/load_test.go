package subscriber

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

const (
	kbit, mbit = aqm.Kbit, aqm.Mbit
	head       = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment"
)

func sample(t testing.TB, name string) string {
	text, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// load writes the texts to files and loads those. An empty network is none.
func load(t testing.TB, devices, network string) (*Tree, error) {
	dir := t.TempDir()
	paths := [2]string{filepath.Join(dir, "ShapedDevices.csv"), filepath.Join(dir, "network.json")}
	if err := errors.Join(os.WriteFile(paths[0], []byte(devices), 0o600), os.WriteFile(paths[1], []byte(network), 0o600)); err != nil {
		t.Fatal(err)
	}
	if network == "" {
		paths[1] = ""
	}
	return Load(paths[0], paths[1])
}

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

// butDevices compares all that decides how a circuit is shaped.
var butDevices = cmp.Options{cmpopts.EquateComparable(netip.Prefix{}), cmpopts.IgnoreFields(Circuit{}, "Devices")}

var clean = Tree{
	Nodes: []Node{
		{"Hill Tower", Root, [2]aqm.Rate{2000 * mbit, 1000 * mbit}},
		{"North AP", 0, [2]aqm.Rate{120500 * kbit, 40 * mbit}},
		{"Río Group", 0, [2]aqm.Rate{}},
	},
	Circuits: []Circuit{
		{"1001", "Café Müller, Mill Lane", 1, prefixes("198.18.1.2/32", "198.18.1.3/32", "2001:db8:1::/56"), [2]Plan{{5 * mbit, 50 * mbit, ""}, {mbit, 10 * mbit, ""}}, nil},
		{"1002", "Oak Farm", 1, prefixes("198.18.1.4/32", "198.18.1.5/32"), [2]Plan{{2500 * kbit, 25500 * kbit, aqm.FQCoDelQueue}, {500 * kbit, 5 * mbit, aqm.FQCoDelQueue}}, nil},
		{"1003", "School", 0, prefixes("198.18.2.0/24", "2001:db8:2::/48"), [2]Plan{{100 * mbit, 1500 * mbit, aqm.CakeQueue}, {100 * mbit, 1000 * mbit, aqm.DropTail}}, nil},
		{"1004", "Kiosk", Root, prefixes("198.18.3.1/32"), [2]Plan{{250 * kbit, 1544 * kbit, ""}, {125 * kbit, mbit, ""}}, nil},
	},
}

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

func encoded(e encoding.Encoding) func(string) string {
	return func(text string) string {
		text, _ = e.NewEncoder().String(text) // the comparison shows a failure
		return text
	}
}

func then(first, second func(string) string) func(string) string {
	return func(text string) string { return second(first(text)) }
}

func prefixed(top string) func(string) string { return func(text string) string { return top + text } }

// separated changes the separator, but not the commas in the sample's quoted cells, which a space follows.
func separated(by string) func(string) string { return replacing(", ", ", ", ",", by) }

var decimalCommas = replacing("2.5", "2,5", "0.5", "0,5", "25.5", "25,5", "0.25", "0,25", "0.125", "0,125", "1.544", "1,544")

var savedAnyFile = map[string]func(string) string{
	"as it is":         prefixed(""),
	"BOM":              prefixed("\ufeff"),
	"UTF-16LE":         encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
	"UTF-16BE":         encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
	"UTF-16LE, no BOM": encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
	"UTF-16BE, no BOM": encoded(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
	"Windows-1252":     encoded(charmap.Windows1252),
	"CRLF":             replacing("\n", "\r\n"),
	"CR":               replacing("\n", "\r"),
	"no-break spaces":  replacing(" ", "\u00a0"),
	"the same in 1252": then(replacing(" ", "\u00a0"), encoded(charmap.Windows1252)),
	"macOS accents":    norm.NFD.String,
	"blank lines":      replacing("\n", "\n \n\n"),
	"no last line end": strings.TrimSpace,
}

var savedDevices = map[string]func(string) string{
	"semicolons":             separated(";"),
	"tabs":                   separated("\t"),
	"decimal commas":         then(separated(";"), decimalCommas),
	"Excel's Unicode text":   then(then(separated("\t"), decimalCommas), savedAnyFile["UTF-16LE"]),
	"thousands":              then(then(separated(";"), decimalCommas), replacing("1500", "1.500,0", "1000", "1\u202f000")),
	"commas in thousands":    replacing("1500", `"1,500"`, ",1000,", `,"1,000",`),
	"points in thousands":    then(then(separated(";"), decimalCommas), replacing("1500", "1.500", "1000", "1.000")),
	"full-width digits":      replacing("1500", "１５００"),
	"units":                  replacing(",1500,", ",1.5 Gbps,"),
	"sep line":               then(separated(";"), prefixed("sep=;\n")),
	"title":                  prefixed("Our \"subscribers, March,,,\n,,,\nExported by,billing\n"),
	"comments":               then(prefixed("# a \"note\n"), replacing("1003", "\"# gone, since May\",,,\n#9,,,,,,198.18.9.9,,1,1,1,1\n1003")),
	"rows of separators":     replacing("\n", "\n,,,,,,,,,,,,,\n"),
	"stray spaces":           separated(" ,\u200b "),
	"spaces around quotes":   replacing(`,"`, `, "`, `",`, `" ,`, "0/24", "0 / 24"),
	"header's spelling":      replacing("Circuit ID", "circuit_id", "Download Max Mbps", "DOWNLOAD MAX (Mbps)", "Upload Min Mbps", "upload-min"),
	"short rows":             replacing(",,\n", "\n"),
	"long rows":              replacing("\n1", ",,\n1"),
	"unquoted addresses":     replacing(`"198.18.1.2, 198.18.1.3"`, "198.18.1.2, 198.18.1.3"),
	"those in a short row":   replacing(`"198.18.1.2, 198.18.1.3"`, "198.18.1.2,198.18.1.3", ",,\n", "\n"),
	"addresses on two lines": replacing("198.18.1.2, ", "198.18.1.2\n"),
	"unquoted comment":       replacing("Seasonal", "Seasonal, May to June", ",10,,", ",10,late, twice,"),
	"quotes in a comment":    replacing("Seasonal", `18" dish`, "Dish", `"Big" dish`, "Barn", `"the ""old"" barn"`),
	"a row of sums":          func(text string) string { return text + "Total,,,,,,,,110,102,1602,1021,,\n" },
	"pasted":                 func(text string) string { return "```csv\n" + text + "```\n" },
	"joined files":           replacing("1003", head+",sqm\n1003"),
	"parent none":            replacing("Modem,", "Modem,none"),
	"an address twice":       replacing("198.18.1.5", "198.18.1.5 198.18.1.4"),
}

var savedNetwork = map[string]func(string) string{
	"numbers as text": replacing("2000", `"2000"`),
	"edited by hand":  then(replacing("true}", "true}, // a {note}\n", `"site"`, `"a,} // #"`), func(text string) string { return "```json\n# ours\n" + text + "```" }),
	"exponent":        replacing("2000", "2e3"),
	"older virtual":   replacing(`"virtual": true`, `"type": "Virtual", "downloadBandwidthMbps": 0, "children": []`),
	"unknown keys":    replacing(`"type": "site"`, `"place": {"at": [1, {"children": 2}]}, "note": null`),
	"stray value":     replacing(`"children": {`, `"children": {"type": "site",`),
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	devices, network := sample(t, "ShapedDevices.csv"), sample(t, "network.json")
	check := func(name, devices, network string) {
		tree, err := load(t, devices, network)
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if diff := cmp.Diff(&clean, tree, butDevices, cmpopts.IgnoreFields(Tree{}, "Warnings")); diff != "" {
			t.Errorf("%s: %s", name, diff)
		} else if len(tree.Warnings) > 0 && !strings.Contains(name, "1252") && name != "stray value" {
			t.Errorf("%s: %q", name, tree.Warnings)
		}
	}
	for name, save := range savedAnyFile {
		check(name, save(devices), save(network))
	}
	for name, save := range savedDevices {
		check(name, save(devices), network)
	}
	for name, save := range savedNetwork {
		check(name, devices, save(network))
	}
}

func TestEachVersionsColumns(t *testing.T) {
	const network = `{"A": {"virtual": true}, "B": {"id": "b", "name": "Bee", "virtual": true}}`
	const withIDs = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,Parent Node ID,Anchor Node ID,MAC,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n"
	for _, c := range []struct{ version, devices, id string }{
		{"1.1", "ID,AP,MAC,Hostname,IPv4,IPv6,Download Min,Upload Min,Download Max,Upload Max\n7,B,,Ann,198.18.0.1,,1,2,3,4", "7"},
		{"1.2, with no IDs", head + "\n,Ann,1,CPE,B,,198.18.0.1,,1,2,3,4,", "198.18.0.1/32"},
		{"1.4", head + "\n007,Ann,1,CPE,B,,198.18.0.1,,1,2,3,4,", "007"},
		{"a node's other name", head + "\n7,Ann,1,CPE,Bee,,198.18.0.1,,1,2,3,4,", "7"},
		{"the parent's ID first", withIDs + "7,Ann,1,CPE,A,b,,,198.18.0.1,,1,2,3,4,", "7"},
		{"then its name", withIDs + "7,Ann,1,CPE,B,gone,,,198.18.0.1,,1,2,3,4,", "7"},
		{"then the anchor", withIDs + "7,Ann,1,CPE,,,b,,198.18.0.1,,1,2,3,4,", "7"},
		{"any order", "Upload Max,Download Max,Upload Min,Download Min,IPv4,Tariff,Parent Node,Circuit Name,Circuit ID\n4,3,2,1,198.18.0.1,x,B,Ann,7", "7"},
	} {
		tree, err := load(t, c.devices, network)
		if err != nil {
			t.Errorf("%s: %v", c.version, err)
			continue
		}
		want := []Circuit{{c.id, "Ann", 1, prefixes("198.18.0.1/32"), [2]Plan{{mbit, 3 * mbit, ""}, {2 * mbit, 4 * mbit, ""}}, nil}}
		if diff := cmp.Diff(want, tree.Circuits, butDevices); diff != "" {
			t.Errorf("%s: %s", c.version, diff)
		}
	}
}

func TestRefusals(t *testing.T) {
	devices, network := sample(t, "ShapedDevices.csv"), sample(t, "network.json")
	refused := func(key, devices, network, want string) {
		t.Helper()
		_, err := load(t, devices, network)
		bad := (*spec.Error)(nil)
		if !errors.As(err, &bad) || bad.Key != key || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v\nwant %s", err, want)
		}
	}
	only := func(text string) func(string) string { return func(string) string { return text } }
	for want, save := range map[string]func(string) string{
		`:1: column 11, "Download Max Kbps", is not known`: replacing("Download Max Mbps", "Download Max Kbps"),
		`:1: columns 6 and 7 are both IPv4`:                replacing("MAC", "ipv4"),
		`:1: this device is above the header`:              prefixed("9,,,,,,198.18.9.9,,1,1,1,1,,\n"),
		`:1: the file has no header`:                       replacing(head+",sqm\n", ""),
		`no row can be used, of 100`:                       only(head + strings.Repeat("\nx", 100)),
		`is a workbook`:                                    only("PK\x03\x04\x14\x00"),
		`the file is empty`:                                only("\ufeff\r\n"),
		`this is JSON`:                                     only(network),
		`over the limit of 5000000 lines`:                  only(strings.Repeat("\n", maxLines+1) + "x"),
		`over the limit of 20000 cells`:                    only(head + "\n" + strings.Repeat(",", maxColumns)),
	} {
		refused("subscribers", save(devices), network, want)
	}
	for want, save := range map[string]func(string) string{
		`network.json:7: column 71: this is not JSON`:                      replacing(`120.5, "uploadBandwidthMbps": 40`, `120.5, "uploadBand" : 40`, `"type": "ap"`, "x"),
		`the file is cut off`:                                              func(text string) string { return text[:100] },
		`:8: column 18: there is a node "Hill Tower" on line 2 already`:    replacing("Río Group", "Hill Tower"),
		`has "uploadBandwidthMbps" twice`:                                  replacing(`"type": "ap"`, `"uploadBandwidthMbps": 1`),
		`must be an object with a key for each node; write them in braces`: replacing(`"type": "ap"`, `"children": [{}]`),
		`write true or false`:                                              replacing("true", `"perhaps"`),
		`write {} for a flat network`:                                      only("[]"),
		`there are no nodes`:                                               only(`{"downloadBandwidthMbps": 1}`),
		`ShapedDevices.csv goes with the key subscribers`:                  only(devices),
		`over the limit of 100 levels`:                                     only(chain(maxDepth + 1)),
		`the limit of 100 levels`:                                          only(chain(100_000)),
	} {
		refused("topology", devices, save(network), want)
	}
	refused("topology", devices, sample(t, "shaping_inputs.json"), "give it as the subscribers")
	if _, err := load(t, head, chain(maxDepth)); err != nil {
		t.Error(err)
	}
}

// chain returns a network of one node at each level.
func chain(depth int) string {
	var text strings.Builder
	for i := range depth {
		fmt.Fprintf(&text, `{"%d": {"virtual": true, "children": `, i)
	}
	return text.String() + "{}" + strings.Repeat("}}", depth)
}

func TestPathsThatAreRefusedUnread(t *testing.T) {
	dir := t.TempDir()
	huge := filepath.Join(dir, "huge")
	if err := errors.Join(os.WriteFile(huge, nil, 0o600), os.Truncate(huge, maxDevicesSize+1)); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{huge: "limit of 512 MB", dir: "a folder", huge + "x": "no such file"} {
		if _, err := Load(path, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestWarnings(t *testing.T) {
	devices, network := sample(t, "ShapedDevices.csv"), sample(t, "network.json")
	for _, c := range []struct{ devices, network, want string }{
		{devices, "", `:2: there is no topology, so the parent "North AP" is ignored; name network.json with the key topology (and 2 more like it)`},
		{replacing("198.18.1.5,,2.5", "198.18.1.5,,3")(devices), network, `:4: circuit "1002" has other rates or another sqm on line 3`},
		{replacing("198.18.3.1", "")(devices), network, `:6: circuit "1004" has no address`},
		{replacing("Upload Min", "Uplaod Min")(devices), network, `:1: column 10, "Uplaod Min Mbps", is skipped`},
		{strings.TrimSuffix(devices, ",,\n"), network, `:6: the last row is short`},
		{replacing("School", encoded(charmap.Windows1251)("Школа"), "é", "e", "ü", "u")(devices), network, `:5: the line is not UTF-8 and its code page cannot be told`},
		{head, network, `there are no circuits`},
	} {
		tree, err := load(t, c.devices, c.network)
		if err != nil || len(tree.Warnings) != 1 || !strings.Contains(tree.Warnings[0], c.want) {
			t.Errorf("got %+v, %v\nwant %s", tree, err, c.want)
		}
	}
}
