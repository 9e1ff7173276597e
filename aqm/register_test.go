package aqm

import (
	"strings"
	"testing"
)

// One that is accepted is tested from another module, in e2e.
func TestRegistrationsThatAreRefused(t *testing.T) {
	before := len(Algorithms())
	for want, info := range map[string]Info{
		`"Mine+flows" will not do`:      {Name: "Mine+flows"},
		`"default" will not do`:         {Name: "default"},
		`already an algorithm "fqcodel`: {Name: "fqcodel"},
		`cannot take the key "min_th"`:  {Name: "mine", Keys: []string{"min_th"}},
		"the defaults of its keys":      {Name: "mine", Keys: []string{"target"}},
	} {
		err := Register(info, nil, func(Params) Manager { return Passive{} })
		if err == nil || !strings.Contains(err.Error(), want) || len(Algorithms()) != before {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
