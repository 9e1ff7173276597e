package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/testbed"
)

func testbedCommand() *cobra.Command {
	cmd := asGroup(&cobra.Command{Use: "testbed", Short: "Run experiments, with real TCP in network namespaces or in virtual time"})
	cmd.AddCommand(testbedRun(), testbedTune(), testbedCompare(), testbedUp(), &cobra.Command{
		Use: "list [NAME]", Short: "List the built-in scenarios, or print one to start from", Args: takes(0, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return show(testbed.List())
			}
			text, err := testbed.Source(args[0])
			if err != nil {
				return err
			}
			return printText(string(text))
		},
	}, testbedReport(), testbedExec(), &cobra.Command{
		Use: "down", Short: "Remove the standing network", Args: takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			stood, err := testbed.Down()
			if !stood && err == nil {
				warn([]string{"no testbed was standing"})
			}
			return failed(err)
		},
	})
	return cmd
}

func testbedReport() *cobra.Command {
	cmd := &cobra.Command{Use: "report DIR", Short: "Make the table, figures and page again from DIR/results.json", Args: takes(1, 1)}
	markdown := cmd.Flags().Bool("markdown", false, markdownHelp)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		folder := resultsFolder(args[0])
		if *markdown {
			return show(testbed.ReportMarkdown(folder))
		}
		return show(testbed.Report(folder))
	}
	return cmd
}

func resultsFolder(path string) string {
	if filepath.Base(path) == "results.json" {
		return filepath.Dir(path)
	}
	return path
}

const (
	markdownHelp = "print the tables as Markdown"
	setHelp      = "KEY=VALUE for the bottleneck or the hosts, such as ecn=true, congestion=bbr or rate=[2mbit,20mbit]; may be repeated"
)

func parsePairs(flag string, pairs []string) (settings []config.Setting, err error) {
	for _, pair := range pairs {
		key, value, ok := strings.Cut(pair, "=")
		if key = tomlfile.Fold(key); !ok || key == "aqm" {
			return nil, fmt.Errorf("%s: %.40q is not a KEY=VALUE of the bottleneck or the hosts; write it like limit=100, and use --aqm for algorithms", flag, pair)
		}
		settings = append(settings, config.Setting{Key: key, Text: value, Where: flag})
	}
	return settings, nil
}

func checkOptions(o testbed.Options) error {
	if o.Out == "" {
		return errors.New("name a folder for the results with --out")
	}
	if o.Parallel < 0 {
		return errors.New("--parallel: give 1 or more, or leave it out")
	}
	return nil
}

// show prints what a piece of work gave, unless it failed.
func show(text string, err error) error {
	if err != nil {
		return failed(err)
	}
	return printText(text)
}

func testbedRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run NAME|FILE… --out DIR [flags]",
		Short: "Run scenarios and write results.csv, results.json and report.html",
		Long: "Run scenarios and write results.csv, results.json, figures and report.html. A NAME may be a group:\n" +
			"papers, rfc7928, links, lines or training. After an interruption the same command goes on where it stopped.",
		Example: "  router testbed run red-le --virtual --out results\n" +
			"  router testbed run rfc7928 --aqm red-le,codel,custom --curve 'max_p * x^2' --out ranking",
		Args: takes(1, -1),
	}
	flags, o := cmd.Flags(), testbed.Options{}
	flags.SortFlags = false
	flags.StringVarP(&o.Out, "out", "o", "", "the folder for the results")
	virtual := flags.Bool("virtual", false, "simulate the hosts and the clock; needs no root, and a seed gives the same results")
	flags.BoolVar(&o.Overwrite, "overwrite", false, "replace results that are in the folder")
	flags.BoolVar(&o.Markdown, "markdown", false, markdownHelp)
	keyFlags := [][3]string{
		{"aqm", "algorithms", "the algorithms, such as red-le,red-le+flows,codel"},
		{"flows", "flows", "the numbers of flows, such as 5,50"},
		{"profile", "profile", "ns3, ns2, real, or several with commas"},
		{"duration", "duration", "the length of each cell, such as 30s; other times move in proportion"},
		{"repeat", "repeats", "runs of each cell, for confidence intervals"},
		{"curve", "curve", "the expression of the algorithm custom"},
		{"points", "points", "or its points"},
	}
	for _, f := range keyFlags {
		flags.String(f[0], "", f[2])
	}
	pairs := flags.StringArray("set", nil, setHelp)
	seed := flags.Uint32("seed", 1, "the first repeat's seed")
	flags.IntVar(&o.Parallel, "parallel", 0, "the most cells at once (default: as many as the CPUs allow)")
	flags.BoolVar(&o.KeepStarved, "keep-starved", false, "keep a cell that was starved of CPU, with a warning, and do not run it again")
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		var overrides []config.Setting
		for _, f := range keyFlags {
			if flag := flags.Lookup(f[0]); flag.Changed {
				overrides = append(overrides, config.Setting{Key: f[1], Text: flag.Value.String(), Where: "--" + f[0]})
			}
		}
		set, err := parsePairs("--set", *pairs)
		if err != nil {
			return err
		}
		newPlan := testbed.NewPlan
		if *virtual {
			newPlan = testbed.NewVirtualPlan
		}
		plan, err := newPlan(names, append(overrides, set...), uint64(max(*seed, 1)))
		if err == nil {
			err = checkOptions(o)
		}
		if err != nil {
			return err
		}
		if *seed == 0 {
			warn([]string{"seeds start at 1, so --seed 0 is the same as --seed 1"})
		}
		run := func(binary string) error {
			warn(plan.Warnings())
			var finish func()
			o.Binary = binary
			o.Progress, finish = newProgress()
			summary, err := plan.Run(cmd.Context(), o)
			if finish(); errors.Is(err, testbed.ErrOccupied) {
				return err
			}
			if summary != "" {
				defer fmt.Fprintln(os.Stderr, "The report is", filepath.Join(o.Out, "report.html"))
			}
			return failed(errors.Join(err, printText(summary)))
		}
		if *virtual {
			return run("")
		}
		return inLab(run)
	}
	return cmd
}

// newProgress draws a bar on a terminal, and elsewhere prints a line for each event.
func newProgress() (update func(testbed.Progress), finish func()) {
	describe := func(p testbed.Progress) string {
		return fmt.Sprintf("%d of %d %s, %v left", p.Done, p.Total, cmp.Or(p.Unit, "cells"), p.Left)
	}
	if !isTerminal(os.Stderr) {
		return func(p testbed.Progress) {
			if p.Note != "" {
				fmt.Fprintf(os.Stderr, "[%s] %s\n", describe(p), p.Note)
			}
		}, func() {}
	}
	bar := progressbar.NewOptions(1000, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetPredictTime(false),
		progressbar.OptionSetElapsedTime(false), progressbar.OptionSetWidth(30))
	// The bar is only for the eye, so its errors do not matter.
	return func(p testbed.Progress) {
		if p.Note != "" && !strings.HasPrefix(p.Note, "done") {
			_ = bar.Clear()
			fmt.Fprintln(os.Stderr, p.Note)
		}
		bar.Describe(describe(p))
		_ = bar.Set(int(999 * p.Share))
	}, func() { _ = bar.Clear() }
}

func testbedUp() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "up [flags]",
		Short: "Leave a client, a router and a server standing, for your own tools",
		Long: "Leave a client, a router and a server standing, for your own tools. Port flags describe the\n" +
			"bottleneck from the client to the server, which is 10mbit unless --rate or --trace says otherwise.",
		Example: "  router testbed up --rate 50mbit --rtt 40ms\n  router testbed exec client ping -c 3 198.18.2.2\n  router testbed down",
		Args:    takes(0, 0),
	}
	cmd.Flags().SortFlags = false
	rtt := cmd.Flags().Duration("rtt", 40*time.Millisecond, "the round trip")
	keep := cmd.Flags().Bool("keep", false, "")
	cmd.Flags().Lookup("keep").Hidden = true
	flags := config.PortFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := testbed.Dumbbell(flags(), *rtt)
		if err != nil {
			return err
		}
		if *keep {
			return inLab(func(binary string) error { return failed(testbed.Keep(cmd.Context(), binary, c)) })
		}
		warn(c.Warnings)
		binary, err := os.Executable()
		if err != nil {
			return failed(err)
		}
		args := append(slices.Clone(os.Args[1:]), "--keep")
		if trace := c.Router.Ports[1].Trace; trace != nil { // by its whole path, since the keeper runs elsewhere
			args = append(args, "--trace", trace.String())
		}
		return show(testbed.Up(binary, args))
	}
	return cmd
}

func testbedExec() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "exec client|router|server COMMAND…",
		Short:   "Run a command on a host of the standing network",
		Example: "  router testbed exec server iperf3 -s -1 -D\n  router testbed exec client iperf3 -c 198.18.2.2\n  router testbed exec router router status",
		Args:    takes(2, -1),
		RunE: func(_ *cobra.Command, args []string) error {
			command := args[1:]
			if command[0] == "--" && len(command) > 1 {
				command = command[1:]
			}
			return failed(testbed.Exec(args[0], command))
		},
	}
	cmd.Flags().SetInterspersed(false)
	return cmd
}
