package framing

import (
	"strings"
	"testing"
)

func TestCosts(t *testing.T) {
	for text, want := range map[string][2]int{ // for 40 and 1500 bytes
		"":                               {40, 1500},
		"ethernet":                       {84, 1538},
		"Ethernet,ether_vlan ether-vlan": {86, 1546},
		"docsis":                         {64, 1518},
		"pppoe-ptm":                      {72, 1554},
		"pppoa-vcmux":                    {106, 1696},
		"ipoa-vcmux":                     {53, 1696},
		"conservative":                   {106, 1749},
	} {
		f, err := Parse(text)
		if got := [2]int{f.Cost(40), f.Cost(1500)}; err != nil || got != want || f.Linear() != (text == "") {
			t.Errorf("%q: %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"docis":           `the nearest is "docsis"`,
		"docsis ethernet": "keep one",
		"ether-vlan":      `like "ethernet ether-vlan"`,
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
