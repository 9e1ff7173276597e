package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/control/portstatus"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check {FILE | IF1 IF2…} [flags]",
		Short:   "Validate settings and print them with the defaults filled in",
		Long:    "Validate settings and the subscribers' files, and print the settings with the defaults filled in.\nThe JSON also has every circuit. The system is not touched.",
		Example: "  router check router.toml\n  router check lan0 wan0 --rate 50mbit",
	}
	file, asJSON := configFlag(cmd), cmd.Flags().Bool("json", false, "print JSON")
	load := settingsFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if len(args) == 1 && *file == "" {
			*file, args = args[0], nil
		}
		_, c, err := load(*file, args)
		if errors.Is(err, fs.ErrNotExist) && !looksLikeFile(*file) {
			return fmt.Errorf("%w; name a file, or two or more interfaces", err)
		}
		if err != nil {
			return err
		}
		warn(c.Warnings)
		switch {
		case c.Router.Subscribers != "":
			return checkSubscribers(c, *asJSON)
		case *asJSON:
			return printJSON(c)
		}
		return printText(c.TOML())
	}
	return cmd
}

// plannedCircuit is a status.Circuit without its counters.
type plannedCircuit struct {
	ID        string         `json:"id"`
	Name      string         `json:"name"`
	Parent    string         `json:"parent"`
	Addresses []netip.Prefix `json:"addresses"`
	Down      plannedShare   `json:"down"`
	Up        plannedShare   `json:"up"`
}

type plannedShare struct {
	Min aqm.Rate      `json:"min_bps"`
	Max aqm.Rate      `json:"max_bps"`
	AQM aqm.Algorithm `json:"aqm,omitempty"` // from the sqm column
}

func checkSubscribers(c config.Config, asJSON bool) error {
	tree, err := subscriber.Load(c.Router.Subscribers, c.Router.Topology)
	if err != nil {
		return err
	}
	if !asJSON {
		warn(portstatus.Warnings(c.Router, tree))
		return printText(fmt.Sprintf("%s\n# circuits: %d, nodes: %d\n", c.TOML(), len(tree.Circuits), len(tree.Nodes)))
	}
	planned, warnings, err := portstatus.Planned(c.Router, tree, status.CircuitQuery{})
	if err != nil {
		return failed(err)
	}
	warn(warnings)
	circuits := make([]plannedCircuit, len(planned.Circuits))
	for i, p := range planned.Circuits {
		plan := &tree.Circuits[i].Plan
		circuits[i] = plannedCircuit{
			p.ID, p.Name, p.Parent, p.Addresses,
			plannedShare{p.Down.Min, p.Down.Max, plan[subscriber.Down].AQM}, plannedShare{p.Up.Min, p.Up.Max, plan[subscriber.Up].AQM},
		}
	}
	settings, err1 := c.MarshalJSON()
	list, err2 := json.Marshal(circuits)
	if err := errors.Join(err1, err2); err != nil {
		return failed(err)
	}
	return printJSON(json.RawMessage(fmt.Appendf(bytes.TrimSuffix(settings, []byte("}")), `,"circuits":%s}`, list)))
}
