package config

import (
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

// OnePort resolves the settings of a single port.
func OnePort(name string, settings []Setting) (p spec.Port, warnings []string, err error) {
	given, err := ForPorts(name).With("", settings...)
	if err != nil {
		return p, nil, err
	}
	c, err := given.Resolve()
	if err != nil {
		return p, nil, err
	}
	return c.Router.Ports[0], c.Warnings, nil
}

// Suited returns the settings that an algorithm has a use for.
func Suited(algorithm aqm.Info, settings []Setting) []Setting {
	return slices.DeleteFunc(slices.Clone(settings), func(s Setting) bool {
		return len(takers(s.Key)) > 0 && !slices.Contains(algorithm.Keys, s.Key)
	})
}

// Compare resolves one set of settings under each of several algorithms. Each
// takes those that suit it; a setting that suits none is an error.
func Compare(names []string, settings []Setting) (ports []spec.Port, err error) {
	var infos []aqm.Info
	unsuited := slices.Clone(settings)
	for _, name := range names {
		info, err := aqm.Lookup(name)
		if err != nil {
			return nil, err
		}
		infos = append(infos, info)
		suited := Suited(info, settings)
		unsuited = slices.DeleteFunc(unsuited, func(s Setting) bool { return slices.Contains(suited, s) })
	}
	for _, info := range infos {
		p, _, err := OnePort("port", slices.Concat(Suited(info, settings), unsuited, []Setting{{Key: "aqm", Text: string(info.Name)}}))
		if err != nil {
			return nil, err
		}
		ports = append(ports, p)
	}
	return ports, nil
}
