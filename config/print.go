package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

// shown returns the keys that are in effect and their values. Switches are shown
// even when off.
func shown[T any](from *T, keys []key[T], applies func(name string) bool) (pairs [][2]string) {
	for _, k := range keys {
		if value, zero := k.show(from); (!zero || k.isSwitch) && applies(k.name) {
			pairs = append(pairs, [2]string{k.name, value})
		}
	}
	return pairs
}

func (c Config) shown() [][2]string {
	return shown(&c, routerKeys, func(name string) bool {
		return name != "circuit_metrics" && name != "observe" || c.Router.Subscribers != ""
	})
}

func shownPort(p *spec.Port) [][2]string {
	info, _ := aqm.Lookup(string(p.Algorithm)) // resolved, so known
	return shown(p, portKeys, func(name string) bool { return len(takers(name)) == 0 || slices.Contains(info.Keys, name) })
}

// TOML returns the settings as a file that gives the same settings.
func (c Config) TOML() string {
	var text strings.Builder
	write := func(pairs [][2]string) {
		for _, pair := range pairs {
			fmt.Fprintf(&text, "%s = %s\n", pair[0], pair[1])
		}
	}
	write(c.shown())
	for _, p := range c.allPorts() {
		text.WriteString("\n[[port]]\n")
		onLine := c.Router.WAN != "" && (p.Name == c.Router.WAN || p.Name == spec.DownloadName) // its rate stands above
		write(slices.DeleteFunc(shownPort(&p), func(pair [2]string) bool { return onLine && pair[0] == "rate" }))
		// As a comment it goes on following aqm when the file is edited.
		if p.Isolate == "" && p.Rate > 0 {
			fmt.Fprintf(&text, "# isolate = %s\n", literal(p.Isolation()))
		}
	}
	return text.String()
}

// MarshalJSON gives the keys of the file, with the ports under "ports". A port
// also has its rate as a number, "rate_bps".
func (c Config) MarshalJSON() ([]byte, error) {
	object := func(pairs [][2]string) string {
		var members []string
		for _, pair := range pairs {
			members = append(members, literal(pair[0])+":"+pair[1])
		}
		return "{" + strings.Join(members, ",") + "}"
	}
	var ports []string
	for _, p := range c.allPorts() {
		p.Isolate = p.Isolation()
		ports = append(ports, object(append(shownPort(&p), [2]string{"rate_bps", literal(int64(p.Rate))})))
	}
	return []byte(object(append(c.shown(), [2]string{"ports", "[" + strings.Join(ports, ",") + "]"}))), nil
}

// PortFlags adds a flag for each key of a port, and returns a function that
// gives those that were set.
func PortFlags(flags *pflag.FlagSet) func() []Setting { return addFlags(flags, portKeys[1:]) }

// RouterFlags does the same for the keys of the router.
func RouterFlags(flags *pflag.FlagSet) func() []Setting { return addFlags(flags, routerKeys) }

func addFlags[T any](flags *pflag.FlagSet, keys []key[T]) func() []Setting {
	dashed := strings.NewReplacer("_", "-").Replace
	for _, k := range keys {
		if k.isSwitch {
			flags.Bool(dashed(k.name), false, k.help)
		} else {
			flags.String(dashed(k.name), "", k.help)
		}
	}
	return func() (set []Setting) {
		for _, k := range keys {
			if f := flags.Lookup(dashed(k.name)); f.Changed {
				set = append(set, Setting{Key: k.name, Text: f.Value.String()})
			}
		}
		return set
	}
}
