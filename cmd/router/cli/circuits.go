package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/weir-router/weir/cmd/router/internal/circuits"
	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/status"
)

func circuitsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "circuits [ID] [flags]",
		Short: "Show a running router's subscribers",
		Long: "Show a running router's subscribers: all circuits in the file's order, or one by its ID.\n" +
			"For one circuit it also says what slows it, and shows its busiest hosts and flows.\n" +
			"Rates are in Mbit/s. They and the queueing delay cover about the last second.",
		Example: "  router circuits --order traffic --limit 10\n  router circuits --search 100.64.0.7\n  router circuits --tree\n  router circuits 1001 --short",
		Args:    takes(0, 1),
	}
	var query status.CircuitQuery
	path, asJSON := controlFlag(cmd), cmd.Flags().Bool("json", false, "print JSON")
	cmd.Flags().StringVar(&query.Search, "search", "", "only circuits with this in their ID, name, parent or a device's name, or with this address or MAC")
	cmd.Flags().StringVar(&query.Node, "node", "", "only circuits below this node")
	order := cmd.Flags().String("order", "", "traffic, delay, drops or rtt: those with the most come first")
	cmd.Flags().IntVar(&query.Limit, "limit", 0, "show at most this many circuits")
	tree := cmd.Flags().Bool("tree", false, "show the nodes in place of the circuits")
	short := cmd.Flags().Bool("short", false, "with an ID: print JSON of that circuit alone")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		query.ID, query.Order = strings.TrimSpace(strings.Join(args, "")), status.CircuitOrder(strings.ToLower(*order))
		selects := query != status.CircuitQuery{}
		switch {
		case query.Order != "" && !slices.Contains(circuits.Orders, query.Order):
			return fmt.Errorf("--order: %.40q is not a choice; use one of %q", *order, circuits.Orders)
		case query.Limit < 0:
			return errors.New("--limit: it is below 0; give a number of circuits, or leave it out for all")
		case *tree && selects:
			return errors.New("--tree shows every node and no circuit; leave out the ID, --search, --node, --order and --limit")
		case *short && query.ID == "":
			return errors.New("--short prints one circuit; give its ID")
		case query.ID != "":
			query.Short = *short || !*asJSON
		case *tree && !*asJSON:
			query.Limit = 1 // the nodes come with any answer
		}
		s, err := control.AskCircuits(*path, query)
		if err == nil && len(s.Circuits) == 1 && awaitsItsTurn(&s.Circuits[0]) {
			time.Sleep(1500 * time.Millisecond) // asking has made the router watch it
			s, err = control.AskCircuits(*path, query)
		}
		switch {
		case err != nil:
			return failed(err)
		case query.ID != "" && len(s.Circuits) == 0:
			return failed(fmt.Errorf("there is no circuit %.40q; to find one by its name or address, use --search", query.ID))
		case query.Node != "" && !query.Short && !slices.ContainsFunc(s.Nodes, func(n status.Node) bool { return n.Name == query.Node }):
			return failed(fmt.Errorf("there is no node %.60q; --tree lists them", query.Node))
		case *short:
			return printJSON(s.Circuits[0])
		case *asJSON:
			return printJSON(s)
		case query.ID != "":
			return printText(circuits.Detail(&s.Circuits[0], s.Nodes))
		}
		width, _, _ := term.GetSize(int(os.Stdout.Fd())) // 0 for a pipe
		lines := circuits.Tree(s.Nodes, width)
		if !*tree {
			lines = append(circuits.List(s.Circuits, width), "", fmt.Sprintf("%d of %d circuits", len(s.Circuits), s.Total))
			if s.Matches > len(s.Circuits) && s.Matches < s.Total {
				lines[len(lines)-1] += fmt.Sprintf("; %d match", s.Matches)
			}
		}
		return printText(strings.Join(append(lines, circuits.Unmatched(&s)...), "\n") + "\n")
	}
	return cmd
}

// awaitsItsTurn reports whether a circuit has traffic that a busy router has not been inspecting.
func awaitsItsTurn(c *status.Circuit) bool {
	return c.Details != nil && len(c.Details.Flows) == 0 && c.Down.BitsPerSecond+c.Up.BitsPerSecond > 0
}
