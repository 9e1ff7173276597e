package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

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
			"Rates are in Mbit/s. They and the queueing delay cover about the last second.",
		Example: "  router circuits --order traffic --limit 10\n  router circuits --search 100.64.0.7\n  router circuits --tree",
		Args:    takes(0, 1),
	}
	var query status.CircuitQuery
	path, asJSON := controlFlag(cmd), cmd.Flags().Bool("json", false, "print JSON")
	cmd.Flags().StringVar(&query.Search, "search", "", "only circuits with this in their ID, name or parent, or with this address")
	order := cmd.Flags().String("order", "", "traffic, delay or drops: those with the most come first")
	cmd.Flags().IntVar(&query.Limit, "limit", 0, "show at most this many circuits")
	tree := cmd.Flags().Bool("tree", false, "show the nodes in place of the circuits")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		query.ID, query.Order = strings.TrimSpace(strings.Join(args, "")), status.CircuitOrder(strings.ToLower(*order))
		selects := query != status.CircuitQuery{}
		switch {
		case query.Order != "" && !slices.Contains(circuits.Orders, query.Order):
			return fmt.Errorf("--order: %.40q is not a choice; use one of %q", *order, circuits.Orders)
		case query.Limit < 0:
			return errors.New("--limit: it is below 0; give a number of circuits, or leave it out for all")
		case *tree && selects:
			return errors.New("--tree shows every node and no circuit; leave out the ID, --search, --order and --limit")
		case *tree && !*asJSON:
			query.Limit = 1 // the nodes come with any answer
		}
		s, err := control.AskCircuits(*path, query)
		switch {
		case err != nil:
			return failed(err)
		case query.ID != "" && len(s.Circuits) == 0:
			return failed(fmt.Errorf("there is no circuit %.40q; to find one by its name or address, use --search", query.ID))
		case *asJSON:
			return printJSON(s)
		case query.ID != "":
			return printText(circuits.Detail(&s.Circuits[0]))
		}
		width, _, _ := term.GetSize(int(os.Stdout.Fd())) // 0 for a pipe
		lines := circuits.Tree(s.Nodes, width)
		if !*tree {
			lines = append(circuits.List(s.Circuits, width), "", fmt.Sprintf("%d of %d circuits", len(s.Circuits), s.Total))
		}
		return printText(strings.Join(append(lines, circuits.Unmatched(&s)...), "\n") + "\n")
	}
	return cmd
}
