package config

import (
	"cmp"
	"slices"
	"strings"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/spec"
)

// checkKeysFit refuses a key of another algorithm, which would have no effect.
func checkKeysFit(p *spec.Port, t tomlfile.Table) error {
	name := cmp.Or(p.Algorithm, aqm.Default)
	info, err := aqm.Lookup(string(name))
	if err != nil {
		return err
	}
	for _, s := range t.Entries {
		owners := takers(s.Key)
		switch {
		case p.Rate == 0 && p.Algorithm == "" && len(owners) > 0:
			return s.Errorf(`the port has no rate, so no queue forms for an algorithm to manage; add one, such as rate = "100mbit"`)
		case len(owners) > 5 && !slices.Contains(info.Keys, s.Key):
			return s.Errorf("this is a key of the RED family, and %s is not one of those; remove it, or change aqm", name)
		case len(owners) > 0 && !slices.Contains(info.Keys, s.Key):
			return s.Errorf("this is a key of %s, not of %s; remove it, or change aqm", strings.Join(owners, ", "), name)
		}
	}
	return nil
}

var thresholdKeys = []string{"min_th", "max_th"}

// checkThresholds refuses a percentage, which would be read as a fraction of one packet.
func checkThresholds(t tomlfile.Table) error {
	for _, key := range thresholdKeys {
		s := t.Find(key)
		if strings.Contains(s.Text, "%") {
			return s.Errorf("a threshold is in packets or a time, not a share of the limit; write one like 30 or 5ms")
		}
	}
	return nil
}
