package subscriber

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

func TestShapingInputsGiveTheSameTreeAsTheRows(t *testing.T) {
	circuits, network := sample(t, "shaping_inputs.json"), sample(t, "network.effective.json")
	saves := map[string]func(string) string{
		"numbers and texts swapped": replacing(`"1001"`, "1001", "25.5", `"25.5"`),
		"null for a blank":          replacing(`""`, "null", "[]", "null"),
		"an address with no list":   replacing("[\n            \"198.18.1.4/32\"\n          ]", `"198.18.1.4"`),
		"a note on top":             prefixed("// from billing\n"),
		"escapes":                   replacing("é", `\u00e9`, "/", `\/`),
		"the parent's ID first":     replacing(`name": "North AP"`, `name": "Hill Tower"`),
	}
	for name, save := range savedAnyFile {
		saves[name] = save
	}
	for name, save := range saves {
		tree, err := load(t, save(circuits), network)
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if diff := cmp.Diff(&clean, tree, butDevices, cmpopts.IgnoreFields(Tree{}, "Warnings")); diff != "" || len(tree.Warnings) > 0 && !strings.Contains(name, "1252") {
			t.Errorf("%s: %s%q", name, diff, tree.Warnings)
		} else if got := slices.Concat(tree.Circuits[0].Devices, tree.Circuits[1].Devices); !slices.Equal(got, []Device{{"Router", "02:00:5e:10:00:01"}, {"Dish", ""}, {"Barn", ""}}) {
			t.Errorf("%s: the devices are %q", name, got)
		}
	}
}

func TestABadCircuitOfShapingInputsCostsOnlyItself(t *testing.T) {
	circuits, network := sample(t, "shaping_inputs.json"), sample(t, "network.effective.json")
	for _, c := range []struct {
		from, to, want string
		circuits       int
	}{
		{"25.5", "0.0", `:33: skipped: circuit "1002": download_max_mbps: "0.0" is out of range`, 3},
		{"25.5", "[25.5]", `:33: skipped: "[25.5]" stands where a text or a number belongs`, 3},
		{"198.18.1.5/32", "198.18.1", `:33: skipped: circuit "1002": ipv4: "198.18.1" is not an address`, 4},
		{`"circuits": [`, `"circuits": [7,`, `:5: skipped: there is a JSON number for a circuit`, 4},
		{`"schema_version": 1`, `"schema_version": 2`, `:2: schema_version is "2"`, 4},
	} {
		tree, err := load(t, strings.Replace(circuits, c.from, c.to, 1), network)
		if err != nil || len(tree.Circuits) != c.circuits || len(tree.Warnings) != 1 || !strings.Contains(tree.Warnings[0], c.want) {
			t.Errorf("got %+v, %v\nwant %s", tree, err, c.want)
		}
	}
	if _, err := load(t, circuits[:len(circuits)/2], network); err == nil || !strings.Contains(err.Error(), "cut off") {
		t.Errorf("half a file: %v", err)
	}
}
