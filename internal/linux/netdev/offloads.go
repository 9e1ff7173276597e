package netdev

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/safchain/ethtool"
)

// ActiveOffloads says which of an interface's offloads are on. If they cannot be read, none is.
func (l Link) ActiveOffloads() map[string]bool {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil
	}
	defer tool.Close()
	on, _ := tool.Features(l.Name)
	return on
}

// HarmfulOffloads lists the device's active offloads that take packets' VLAN tags or merge
// them for good, in a bridge those that filter by tag, and under XDP all that merge.
// A veth's tag offload is only nominal, and it merges nothing ahead of native XDP.
func (d Device) HarmfulOffloads(bridge, xdp bool) ([]string, error) {
	if d.Driver == "veth" {
		return nil, nil
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil, fmt.Errorf("opening ethtool: %w", err)
	}
	defer tool.Close()
	features, err := tool.FeaturesWithState(d.Name)
	if err != nil {
		return nil, fmt.Errorf("reading offloads: %w", err)
	}
	names := []string{"rx-lro", "rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"}
	if xdp {
		names = append([]string{"rx-gro", "rx-gro-hw"}, names...)
	}
	if bridge {
		names = append(names, "rx-vlan-filter", "rx-vlan-stag-filter")
	}
	return slices.DeleteFunc(names, func(name string) bool { return !features[name].Active || !features[name].Available }), nil
}

// SetOffloads turns the named offloads of an interface on or off. An interface
// that has gone is no error.
func SetOffloads(index int, names []string, on bool) error {
	device := currentName(index)
	if len(names) == 0 || device == "" {
		return nil // nothing is left to change
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return fmt.Errorf("opening ethtool: %w", err)
	}
	defer tool.Close()
	change := map[string]bool{}
	for _, name := range names {
		change[name] = on
	}
	if err := tool.Change(device, change); err != nil {
		return fmt.Errorf("changing offloads %v: %w", slices.Sorted(maps.Keys(change)), err)
	}
	return nil
}

// DisableOffloads turns off the harmful offloads, and says which those were.
func (d Device) DisableOffloads(bridge, xdp bool) ([]string, Undo, error) {
	names, err := d.HarmfulOffloads(bridge, xdp)
	if err != nil {
		return nil, nil, err
	}
	undo := func() error { return SetOffloads(d.Index, names, true) }
	if err := SetOffloads(d.Index, names, false); err != nil {
		return nil, nil, errors.Join(err, undo())
	}
	return names, undo, nil
}
