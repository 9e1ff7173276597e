package cli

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
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check {FILE | IF1 IF2…} [flags]",
		Short:   "Validate settings and print them with the defaults filled in",
		Long:    "Validate settings and the subscribers' files, and print the settings with the defaults filled in.\nThe JSON also has every circuit. The system is not touched.",
		Example: "  router check router.toml\n  router check lan0 wan0 --rate 50mbit\n  router check --strict router.toml --subscribers new.csv",
	}
	file, asJSON := configFlag(cmd), cmd.Flags().Bool("json", false, "print JSON")
	strict := cmd.Flags().Bool("strict", false, "fail if there is any warning about the subscribers' files")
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
			return checkSubscribers(c, *asJSON, *strict)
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

func checkSubscribers(c config.Config, asJSON, strict bool) error {
	tree, err := subscriber.Load(c.Router.Subscribers, c.Router.Topology)
	if err != nil {
		return err
	}
	warn(append(portstatus.Warnings(c.Router, tree), tree.FurtherWarnings...))
	switch {
	case strict && len(tree.Warnings) > 0:
		return errors.New("--strict: the subscribers' files have the faults above; a router would still load the rest")
	case asJSON:
		return printPlanned(c, tree)
	}
	counts := fmt.Sprintf("circuits: %d, nodes: %d", len(tree.Circuits), len(tree.Nodes))
	if tree.Skipped > 0 {
		counts += fmt.Sprintf(", rows skipped: %d", tree.Skipped)
	}
	return printText(fmt.Sprintf("%s\n# %s\n", c.TOML(), counts))
}

// printPlanned prints the settings as JSON, with the circuits as one more key.
func printPlanned(c config.Config, tree *subscriber.Tree) error {
	circuits := make([]plannedCircuit, len(tree.Circuits))
	for i, p := range tree.Circuits {
		circuits[i] = plannedCircuit{
			p.ID, p.Name, tree.NameOf(p.Parent), append([]netip.Prefix{}, p.Addresses...),
			plannedShare(p.Plan[subscriber.Down]), plannedShare(p.Plan[subscriber.Up]),
		}
	}
	settings, err1 := c.MarshalJSON()
	list, err2 := json.Marshal(circuits)
	if err := errors.Join(err1, err2); err != nil {
		return failed(err)
	}
	return printJSON(json.RawMessage(fmt.Appendf(bytes.TrimSuffix(settings, []byte("}")), `,"circuits":%s}`, list)))
}
