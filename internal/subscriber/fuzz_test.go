package subscriber

import (
	"net/netip"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzFiles checks that whatever is accepted keeps Tree's promises, and that a refusal names its file.
func FuzzFiles(f *testing.F) {
	devices, network := sample(f, "ShapedDevices.csv"), sample(f, "network.json")
	for _, save := range savedAnyFile {
		f.Add(save(devices), save(network))
	}
	for _, save := range savedDevices {
		f.Add(save(devices), "{}")
	}
	f.Add(sample(f, "shaping_inputs.json"), sample(f, "network.effective.json"))
	f.Fuzz(func(t *testing.T, devices, network string) {
		tree, err := inputs{newInput("file", []byte(devices)), newInput("file", []byte(network))}.parse(false)
		if err != nil {
			if !strings.Contains(err.Error(), ": file:") || strings.Contains(err.Error(), "\x1b") {
				t.Fatalf("%q", err)
			}
			return
		}
		names := map[string]bool{}
		for i, n := range tree.Nodes {
			if n.Parent < Root || int(n.Parent) >= i || names[n.Name] || n.Max[Down] < 0 || n.Max[Up] < 0 {
				t.Fatalf("node %d is %+v", i, n)
			}
			names[n.Name] = true
		}
		ids, addresses := map[string]bool{}, map[netip.Prefix]bool{}
		for _, c := range tree.Circuits {
			good := c.ID != "" && !ids[c.ID] && utf8.ValidString(c.ID+c.Name) && c.Parent >= Root && int(c.Parent) < len(tree.Nodes)
			ids[c.ID] = true
			for _, p := range c.Addresses {
				good = good && p.IsValid() && p == p.Masked() && !addresses[p]
				addresses[p] = true
			}
			for _, p := range c.Plan {
				good = good && p.Min >= 0 && p.Min <= p.Max && p.Max >= minRate && p.Max <= maxCircuitRate
			}
			if !good {
				t.Fatalf("circuit %+v", c)
			}
		}
	})
}
