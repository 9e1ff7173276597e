package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/trace"
	"github.com/weir-router/weir/spec"
)

// ErrPipedTrace is the error for a trace that can be read only once.
var ErrPipedTrace = errors.New("the testbed reads a trace more than once, which a pipe does not allow; save it in a file")

var profileSettings = map[Profile][]config.Setting{
	NS3:  {{Key: "spacing", Text: "wait"}, {Key: "device_queue", Text: "100"}},
	NS2:  {{Key: "spacing", Text: "wait"}, {Key: "device_queue", Text: "0"}},
	Real: {{Key: "spacing", Text: "uniform"}, {Key: "device_queue", Text: "0"}},
}

// inProfile returns the bottleneck's settings. A profile that nobody asked for leaves each algorithm its defaults.
func (s *Scenario) inProfile(profile Profile) []config.Setting {
	if s.Profiles == nil {
		return s.Bottleneck
	}
	return merged(s.Bottleneck, profileSettings[profile])
}

// stages resolves the bottleneck for one algorithm, from the start and from each change on.
func (s *Scenario) stages(profile Profile, algorithm string) (stages []Stage, err error) {
	shared, own := s.inProfile(profile), s.settingsOf(algorithm)
	for _, change := range append([]Change{{}}, s.Changes...) {
		shared = merged(shared, change.Settings)
		if changed := (tomlfile.Table{Entries: change.Settings}).Find("aqm"); changed.Text != "" {
			own = []config.Setting{changed}
		}
		port, err := s.resolve(shared, own)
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
	port, err := s.resolve(merged(s.inProfile(profile), s.Reverse), own)
	return port.Bottleneck, err
}

// SettingsOf returns what a label such as red-le or red-le+flows stands for. The default's has no settings.
func SettingsOf(label, where string) []config.Setting {
	if name, isolate, ok := isolated(label); ok {
		return []config.Setting{{Key: "aqm", Text: string(name), Where: where}, {Key: "isolate", Text: string(isolate), Where: where}}
	}
	if label == Default || label == "" {
		return nil
	}
	return []config.Setting{{Key: "aqm", Text: label, Where: where}}
}

// settingsOf is SettingsOf for the label of a variant too.
func (s *Scenario) settingsOf(label string) []config.Setting {
	own := SettingsOf(label, s.top.Find("algorithms").Where)
	if i := slices.IndexFunc(s.Variants, func(v Variant) bool { return v.Label == label }); i >= 0 {
		variant := tomlfile.Table{Entries: s.Variants[i].Settings}
		if _, err := aqm.Lookup(label); variant.Find("curve").Text != "" || variant.Find("points").Text != "" {
			own = merged(own, SettingsOf(string(aqm.Custom), ""))
		} else if _, _, ok := isolated(label); err != nil && !ok {
			own = nil
		}
		own = merged(own, variant.Entries)
	}
	return own
}

// resolve leaves out the shared settings that the algorithm has no use for. Its own must all fit.
func (s *Scenario) resolve(shared, own []config.Setting) (port spec.Port, err error) {
	name := tomlfile.Table{Entries: own}.Find("aqm")
	info, err := aqm.Lookup(cmp.Or(name.Text, string(aqm.Default)))
	if err != nil {
		return port, fmt.Errorf("%s: %w", cmp.Or(name.Where, "--aqm"), err)
	}
	settings := merged(config.Suited(info, shared), own)
	settings = slices.DeleteFunc(settings, func(s config.Setting) bool { return name.Text == "" && s.Key == "aqm" })
	for _, setting := range settings {
		if setting.Key == "delay" || setting.Key == "name" || config.IsRouterKey(setting.Key) {
			return port, setting.Errorf("the testbed sets this itself; remove it, and give round trips as rtt")
		}
	}
	// Each cell sets its own delay. This one stands in, for the keys that need one.
	port, warnings, err := config.OnePort(BottleneckPort, append(settings, config.Setting{Key: "delay", Text: "1ms"}))
	s.Warnings = append(s.Warnings, warnings...)
	given := tomlfile.Table{Entries: settings}
	port.Delay = 0
	if given.Find("delay_limit").Text == "" {
		port.DelayLimit = 0
	}
	if err == nil && port.Trace != nil && (*trace.Trace)(port.Trace).Piped() {
		err = given.Find("trace").Errorf("%w", ErrPipedTrace)
	}
	if err == nil && port.Rate == 0 {
		err = given.Find("rate").Errorf("the bottleneck needs a rate")
	}
	return port, err
}
