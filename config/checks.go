package config

import (
	"cmp"
	"slices"
	"strings"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/text/units"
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
			return s.Errorf("a threshold is in packets, not a share of the limit; write one like 30")
		}
	}
	return nil
}

// warnings are about settings that are valid and may not be what was meant.
func warnings(p *spec.Port, t tomlfile.Table) (all []string) {
	rate := t.Find("rate")
	_, warning, _ := units.Rate(rate.Text) // fill has reported any error
	if warning != "" {
		all = append(all, rate.Errorf("%s", warning).Error())
	}
	for _, key := range thresholdKeys {
		s := t.Find(key)
		digits, could := units.Thousands(s.Text)
		if could && strings.HasSuffix(digits, "00") {
			all = append(all, s.Errorf("the point in %q is read as a decimal point; if it marks thousands, write %s", s.Text, digits).Error())
		}
	}
	if p.LossBurst > 0 && p.Loss == 0 {
		all = append(all, t.Find("loss_burst").Errorf("it has no effect without loss").Error())
	}
	if p.MaxTh > float64(p.Limit) {
		all = append(all, t.Find("max_th").Errorf("%g is above limit, %d, so the queue overflows before the curve ends", p.MaxTh, p.Limit).Error())
	}
	return all
}
