package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/testbed"
)

func testbedTune() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tune NAME|FILE… --search KEY=LOW..HIGH --out DIR [flags]",
		Short: "Search an algorithm's parameters, or a formula's, in virtual time",
		Long: "Search an algorithm's parameters, or the named numbers of a formula, in virtual time. The winner is judged\n" +
			"on other scenarios and seeds, and printed as configuration. The same command goes on after an interruption.",
		Example: "  router testbed tune links --aqm red-le --search min_th=1..8 --search max_p=0.02..0.5 --out tuned\n" +
			"  router testbed tune rfc7928 --curve 'a * x^b' --search a=0.01..1 --search b=0.5..4 --against cake --out tuned",
		Args: takes(1, -1),
	}
	flags, o, t := cmd.Flags(), testbed.Options{}, testbed.Tuning{}
	flags.SortFlags = false
	flags.StringVarP(&o.Out, "out", "o", "", "the folder for the trials, the winner and its report")
	flags.BoolVar(&o.Overwrite, "overwrite", false, "replace a search that is in the folder")
	flags.BoolVar(&o.Markdown, "markdown", false, markdownHelp)
	flags.StringVar(&t.Algorithm, "aqm", "", "the algorithm, such as red-le or red-le+flows (default: custom with a curve, or else the default's)")
	curve := flags.String("curve", "", "a formula, in which the names of ranges stand for numbers")
	flags.StringArrayVar(&t.Ranges, "search", nil, "KEY=LOW..HIGH, such as max_p=0.01..0.5; may be repeated")
	fixed := flags.StringArray("with", nil, "KEY=VALUE for the algorithm, which is not searched; may be repeated")
	pairs := flags.StringArray("set", nil, setHelp)
	flags.StringSliceVar(&t.Rivals, "against", nil, "algorithms to beat in goodput, delay and loss (default: the best score wins)")
	flags.StringSliceVar(&t.Judges, "judge", nil, "scenarios to judge the winner on (default: every third is kept out of the search)")
	flags.IntVar(&t.Trials, "trials", 100, "how many settings to try")
	seed := flags.Uint32("seed", 1, "the seed of the search")
	flags.IntVar(&o.Parallel, "parallel", 0, "the most cells at once (default: one for each CPU)")
	cmd.RunE = func(cmd *cobra.Command, names []string) (err error) {
		t.Scenarios, t.Seed = names, uint64(max(*seed, 1))
		if t.Overrides, err = parsePairs("--set", *pairs); err != nil {
			return err
		}
		if t.Fixed, err = parsePairs("--with", *fixed); err != nil {
			return err
		}
		if *curve != "" {
			t.Fixed = append(t.Fixed, config.Setting{Key: "curve", Text: *curve, Where: "--curve"})
		}
		tuner, err := testbed.NewTuner(t)
		if err == nil {
			err = checkOptions(o)
		}
		if err != nil {
			return err
		}
		var finish func()
		o.Progress, finish = newProgress()
		summary, err := tuner.Run(cmd.Context(), o)
		if finish(); errors.Is(err, testbed.ErrOccupied) {
			return err
		} else if err == nil {
			defer fmt.Fprintln(os.Stderr, "The report is", filepath.Join(o.Out, "judged", "report.html"))
		}
		return failed(errors.Join(err, printText(summary)))
	}
	return cmd
}

func testbedCompare() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "compare DIR [DIR] [flags]",
		Short:   "Set two runs side by side, or an algorithm beside its rivals in one",
		Example: "  router testbed compare real simulated\n  router testbed compare results --aqm default --against cake,fq-codel",
		Args:    takes(1, 2),
	}
	algorithm := cmd.Flags().String("aqm", "default", "the algorithm, in one run")
	rivals := cmd.Flags().StringSlice("against", []string{"cake", "fq-codel"}, "its rivals; each contest is checked against the first")
	markdown := cmd.Flags().Bool("markdown", false, markdownHelp)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) == 2 && (cmd.Flags().Changed("aqm") || cmd.Flags().Changed("against")):
			return errors.New("--aqm and --against compare within one run; give one folder")
		case len(args) == 2:
			return show(testbed.CompareRuns(resultsFolder(args[0]), resultsFolder(args[1]), *markdown))
		case len(*rivals) == 0:
			return errors.New("--against: name a rival, such as cake")
		}
		return show(testbed.CompareAlgorithms(resultsFolder(args[0]), *algorithm, *rivals, *markdown))
	}
	return cmd
}
