package scenario

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/spec"
)

var profileSettings = map[Profile][]config.Setting{
	NS3:  {{Key: "spacing", Text: "wait"}, {Key: "device_queue", Text: "100"}},
	NS2:  {{Key: "spacing", Text: "wait"}, {Key: "device_queue", Text: "0"}},
	Real: {{Key: "spacing", Text: "uniform"}, {Key: "device_queue", Text: "0"}},
}

// stages resolves the bottleneck for one algorithm, from the start and from each change on.
func (s *Scenario) stages(profile Profile, algorithm string) (stages []Stage, err error) {
	shared, own := merged(s.Bottleneck, profileSettings[profile]), s.settingsOf(algorithm)
	for _, change := range append([]Change{{}}, s.Changes...) {
		shared = merged(shared, change.Settings)
		if changed := (tomlfile.Table{Entries: change.Settings}).Find("aqm"); changed.Text != "" {
			own = []config.Setting{changed}
		}
		port, err := resolve(shared, own)
		if err != nil {
			return nil, err
		}
		stages = append(stages, Stage{change.At, port})
	}
	return stages, nil
}

// reverse resolves the way back for one algorithm. No change touches it.
func (s *Scenario) reverse(profile Profile, algorithm string) (spec.Bottleneck, error) {
	if s.Reverse == nil {
		return spec.Bottleneck{}, nil
	}
	own := s.settingsOf(algorithm)
	if fixed := (tomlfile.Table{Entries: s.Reverse}).Find("aqm"); fixed.Text != "" {
		own = []config.Setting{fixed}
	}
	port, err := resolve(merged(merged(s.Bottleneck, profileSettings[profile]), s.Reverse), own)
	return port.Bottleneck, err
}

// settingsOf returns what an algorithm's name or a variant's label stands for.
func (s *Scenario) settingsOf(label string) []config.Setting {
	own := []config.Setting{{Key: "aqm", Text: label, Where: s.top.Find("algorithms").Where}}
	if name, isolate, ok := isolated(label); ok {
		own[0].Text = string(name)
		own = append(own, config.Setting{Key: "isolate", Text: string(isolate), Where: own[0].Where})
	}
	if i := slices.IndexFunc(s.Variants, func(v Variant) bool { return v.Label == label }); i >= 0 {
		variant := tomlfile.Table{Entries: s.Variants[i].Settings}
		if variant.Find("curve").Text != "" || variant.Find("points").Text != "" {
			own[0].Text = string(aqm.Custom)
		}
		own = merged(own, variant.Entries)
	}
	return own
}

// resolve leaves out the shared settings that the algorithm has no use for. Its own must all fit.
func resolve(shared, own []config.Setting) (port spec.Port, err error) {
	name := tomlfile.Table{Entries: own}.Find("aqm")
	info, err := aqm.Lookup(name.Text)
	if err != nil {
		return port, fmt.Errorf("%s: %w", cmp.Or(name.Where, "--aqm"), err)
	}
	settings := merged(config.Suited(info, shared), own)
	for _, setting := range settings {
		if setting.Key == "delay" || setting.Key == "name" || config.IsRouterKey(setting.Key) {
			return port, setting.Errorf("the testbed sets this itself; remove it, and give round trips as rtt")
		}
	}
	// Each cell sets its own delay. This one stands in, for the keys that need one.
	port, _, err = config.OnePort(BottleneckPort, append(settings, config.Setting{Key: "delay", Text: "1ms"}))
	given := tomlfile.Table{Entries: settings}
	port.Delay = 0
	if given.Find("delay_limit").Text == "" {
		port.DelayLimit = 0
	}
	if err == nil && port.Rate == 0 {
		err = given.Find("rate").Errorf("the bottleneck needs a rate")
	}
	return port, err
}
