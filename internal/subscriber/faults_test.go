package subscriber

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/weir-router/weir/aqm"
)

func TestABadRowCostsOnlyItself(t *testing.T) {
	devices, network := sample(t, "ShapedDevices.csv"), sample(t, "network.json")
	for want, save := range map[string]func(string) string{
		`ShapedDevices.csv:5: skipped: column 11, Download Max Mbps: "fast" is not a rate; write`: replacing("1500", "fast"),
		`:5: skipped: column 11, Download Max Mbps: "NaN" is not a rate`:                          replacing("1500", "NaN"),
		`:5: skipped: column 11, Download Max Mbps: there is no rate`:                             replacing("1500", ""),
		`"1500000000" is out of range`:                                                            replacing("1500", "1500000000"),
		`:2: skipped: column 12, Upload Max Mbps: the mark in "1,000"`:                            replacing(",50,10,", `,50,"1,000",`),
		`:6: skipped: column 11, Download Max Mbps: the mark in "1.544"`:                          then(then(separated(";"), decimalCommas), replacing("1,544", "1.544")),
		`write 1544 for thousands`:                                                                then(then(separated(";"), decimalCommas), replacing("1,544", "1.544", "1500", "150", "1000", "100")),
		`:2: skipped: column 12, Upload Max Mbps: the number 10 follows it`:                       replacing(",50,10,", ",50,5,10,"),
		`:5: skipped: column 8, IPv6: "198.18.2.0/24" is in the wrong column`:                     replacing("Firewall,Hill Tower,,", "Fire, wall,Hill Tower,,"),
		`the row is longer than the header`:                                                       replacing(`"Café Müller, Mill Lane"`, "Café Müller, Mill Lane"),
		`the row is shorter than the header`:                                                      replacing("198.18.3.1,,", "198.18.3.1,"),
		`:6: skipped: column 7, IPv4: "198.18.3.256" is not an address`:                           replacing("198.18.3.1", "198.18.3.256"),
		`write 198.18.2.1 or 198.18.2.0/24`:                                                       replacing("198.18.2.0", "198.18.2.1"),
		`:4: skipped: circuit "1002" has another parent on line 3`:                                replacing("Barn,North AP", "Barn,Hill Tower"),
		`:3: skipped: column 13: the quote that opens "Seasonal" is not closed`:                   replacing("Seasonal", `"Seasonal`),
		`:3: skipped: column 13: the quote that opens "May" is not closed`:                        replacing("Seasonal", `"May`, "Modem", `18"`),
		`:5: skipped: column 1, Circuit ID: "1.23457E+11" is a long number`:                       replacing("1003", "1.23457E+11"),
		`:5: skipped: column 1, Circuit ID: "#N/A" is a spreadsheet's error`:                      replacing("1003", "#N/A"),
		`:5: skipped: column 2, Circuit Name: this is over the limit`:                             replacing("School", strings.Repeat("x", maxName+1)),
		`:3: skipped: column 14: "fq_codel" has no column`:                                        replacing(",sqm", "", ",,fq_codel", ",", ",,cake/none", ","),
	} {
		tree, err := load(t, save(devices), network)
		if err != nil || tree.Skipped == 0 || !strings.Contains(tree.Warnings[0], want) {
			t.Errorf("got %+v, %v\nwant %s", tree, err, want)
			continue
		}
		// The tree is that of the file without the rows that the warnings name.
		lines := strings.Split(save(devices), "\n")
		for i := range lines {
			if strings.Contains(fmt.Sprint(tree.Warnings), fmt.Sprintf(".csv:%d: skipped", i+1)) {
				lines[i] = ""
			}
		}
		rest, err := load(t, strings.Join(lines, "\n"), network)
		if err != nil || rest.Skipped > 0 || len(rest.Circuits) < 3 || !cmp.Equal(rest.Circuits, tree.Circuits, butDevices) {
			t.Errorf("%s: got %+v\nwant %+v, %v", want, tree, rest, err)
		}
	}
}

func TestStaleDataIsTakenSafely(t *testing.T) {
	devices, network := sample(t, "ShapedDevices.csv"), sample(t, "network.json")
	for _, c := range []struct {
		from, to, warning string
		change            func(*Tree)
	}{
		{"198.18.3.1", "198.18.1.4", `.csv:6: circuit "1004" does not get 198.18.1.4/32, which circuit "1002" has on line 3`, func(t *Tree) { t.Circuits[3].Addresses = t.Circuits[3].Addresses[:0] }},
		{"Firewall,Hill Tower", "Firewall,Hill Towr", `has no node "Hill Towr" (the nearest is "Hill Tower")`, func(t *Tree) { t.Circuits[2].Parent = Root }},
		{"1500", "15", `.csv:5: the circuit gets a minimum of 15mbit: column 9, Download Min Mbps: "100" is above the maximum`, func(t *Tree) { t.Circuits[2].Plan[Down] = Plan{15 * mbit, 15 * mbit, aqm.CakeQueue} }},
		{",0.25,", ",-1,", `"-1" is below zero`, func(t *Tree) { t.Circuits[3].Plan[Down].Min = 0 }},
		{",0.25,", ",n/a,", `.csv:6: the circuit gets a minimum of 0`, func(t *Tree) { t.Circuits[3].Plan[Down].Min = 0 }},
		{"2000", "NaN", `downloadBandwidthMbps is "NaN"`, func(t *Tree) { t.Nodes[0].Max[Down] = 0 }},
		{"cake/none", "cake/nome", `.csv:5: the circuit gets the port's aqm: column 14, sqm: "nome"`, func(t *Tree) { t.Circuits[2].Plan[Up].AQM = "" }},
		{"2000", "0", `.json:3: node "Hill Tower" is limited only by what is above it, since downloadBandwidthMbps is "0"`, func(t *Tree) { t.Nodes[0].Max[Down] = 0 }},
		{"2000", `"2,000"`, `the comma could mark decimals or thousands`, func(t *Tree) { t.Nodes[0].Max[Down] = 0 }},
		{`"virtual": true`, "", `.json:8: node "Río Group" is limited only by what is above it, since downloadBandwidthMbps is missing and upload`, func(*Tree) {}},
	} {
		want := Tree{Nodes: slices.Clone(clean.Nodes), Circuits: slices.Clone(clean.Circuits)}
		c.change(&want)
		got, err := load(t, strings.Replace(devices, c.from, c.to, 1), strings.Replace(network, c.from, c.to, 1))
		if err != nil || len(got.Warnings) != 1 || !strings.Contains(got.Warnings[0], c.warning) {
			t.Errorf("got %+v, %v\nwant %s", got, err, c.warning)
			continue
		}
		got.Warnings = nil
		if diff := cmp.Diff(&want, got, butDevices); diff != "" {
			t.Errorf("%s: %s", c.to, diff)
		}
	}
}

func TestManyFaultsGiveFewWarnings(t *testing.T) {
	tree, err := load(t, sample(t, "ShapedDevices.csv")+strings.Repeat("x\n", 100), sample(t, "network.json"))
	if err != nil || tree.Skipped != 100 || len(tree.Warnings) != 5 || !strings.HasSuffix(tree.Warnings[4], "(and 95 more like it)") ||
		len(tree.FurtherWarnings) != 95 || !strings.Contains(tree.FurtherWarnings[94], ".csv:106: skipped") {
		t.Errorf("%+v, %v", tree, err)
	}
}
