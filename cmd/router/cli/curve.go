package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/chart"
	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/text/units"
)

func curveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "curve [AQM…] [flags]",
		Short: "List the algorithms, or plot their compiled drop curves",
		Long: "List the algorithms, or plot their compiled drop curves. Without a rate or thresholds, a curve\n" +
			"has the papers' usual ones: min_th 30, max_th 90 and limit 250.",
		Example: "  router curve red-le tr-red --out curves.svg\n  router curve ref-red --at 45,60,75\n  router curve custom --curve 'max_p * x^3'",
		Args:    takes(0, -1),
	}
	cmd.Flags().SortFlags = false
	at := cmd.Flags().String("at", "", "print CSV for these averages, such as 45,60")
	load := cmd.Flags().String("load", "1", "offered load over capacity, for curves that depend on it")
	out := cmd.Flags().StringP("out", "o", "", "draw in this .svg, .png or .pdf file")
	flags := config.PortFlags(cmd.Flags())
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		names, settings := tomlfile.List(strings.Join(args, ",")), flags()
		i := slices.IndexFunc(settings, func(s config.Setting) bool { return s.Key == "aqm" })
		if i >= 0 {
			names = append(names, tomlfile.List(settings[i].Text)...)
			settings = slices.Delete(settings, i, i+1)
		}
		if len(names) == 0 && has(settings, "curve", "points") {
			names = []string{string(aqm.Custom)}
		}
		if len(names) == 0 {
			if *at != "" || *out != "" {
				return errors.New("name the curves to draw, as in `router curve red-le`")
			}
			return printText(listAlgorithms())
		}
		offered, err := units.Number(*load)
		if err != nil {
			return fmt.Errorf("--load: %w", err)
		}
		curves, err := compileCurves(names, settings, offered)
		if err != nil {
			return err
		}
		if *out != "" {
			if _, err := chart.FormatOf(*out); err != nil {
				return err
			}
			if err := curves.chart(1000).Save(*out); err != nil || *at == "" {
				return failed(err)
			}
		}
		if *at != "" {
			return curves.printCSV(*at)
		}
		width, _, err := term.GetSize(int(os.Stdout.Fd()))
		if err != nil || width < 40 {
			width = 80
		}
		width = min(width, 130) - 9
		return printText(curves.chart(2*width).Text(width, 21))
	}
	return cmd
}

func has(settings []config.Setting, keys ...string) bool {
	return slices.ContainsFunc(settings, func(s config.Setting) bool { return slices.Contains(keys, s.Key) })
}

func listAlgorithms() string {
	rows := [][]string{{"NAME", "WHAT IT IS", "PARAMETERS", "SOURCE"}}
	const frame = "min_th max_th max_p weight spacing"
	for _, info := range aqm.Algorithms() {
		rows = append(rows, []string{string(info.Name), info.Summary, strings.Replace(strings.Join(info.Keys, " "), frame, "RED's", 1), info.Source})
	}
	return table.Render(rows) + "\nRED's parameters are " + frame + ". Every algorithm takes limit and ecn.\n"
}

type namedTable struct {
	name aqm.Algorithm
	*aqm.Table
}

type curves []namedTable

var papersThresholds = []config.Setting{{Key: "min_th", Text: "30"}, {Key: "max_th", Text: "90"}, {Key: "limit", Text: "250"}}

// compileCurves gives each curve those of the settings that it takes.
func compileCurves(names []string, settings []config.Setting, load float64) (all curves, err error) {
	for _, name := range names {
		if err := checkCurveName(name); err != nil {
			return nil, err
		}
	}
	asInPapers := !has(settings, "rate", "min_th", "max_th")
	if !has(settings, "rate") {
		settings = append(settings, config.Setting{Key: "rate", Text: "10mbit"})
	}
	ports, err := config.Compare(names, settings)
	if err != nil {
		return nil, err
	}
	for _, p := range ports {
		// Points that run past 1 are in packets, and so set the thresholds themselves.
		inPackets := len(p.Points) > 0 && p.Points[len(p.Points)-1].At > 1
		if asInPapers && !inPackets {
			info, _ := aqm.Lookup(string(p.Algorithm)) // resolved, so known
			p, _, err = config.OnePort(p.Name, slices.Concat(papersThresholds, config.Suited(info, settings), []config.Setting{{Key: "aqm", Text: string(info.Name)}}))
			if err != nil {
				return nil, err
			}
		}
		compiled, err := aqm.Compile(p.Params, load)
		if err != nil {
			return nil, err
		}
		all = append(all, namedTable{p.Algorithm, compiled})
	}
	return all, nil
}

func checkCurveName(name string) error {
	info, unknown := aqm.Lookup(name)
	_, notNumber := units.Number(name)
	switch {
	case notNumber == nil:
		return fmt.Errorf("%.40q is not an algorithm; write a list with commas and no spaces, as in --at 45,60", name)
	case strings.ContainsAny(name, "*^/("):
		return fmt.Errorf("%.40q is not an algorithm; give a formula with --curve, and a file with --out", name)
	case unknown != nil:
		return unknown
	case !info.HasCurve():
		return fmt.Errorf("%s has no drop curve to draw; choose one of the RED family", info.Name)
	}
	return nil
}

func (c curves) chart(samples int) chart.Chart {
	from, to := c[0].Span()
	for _, curve := range c {
		low, high := curve.Span()
		from, to = min(from, low), max(to, high)
	}
	from, to = max(from-(to-from)/10, 0), to+(to-from)/10
	plot := chart.Chart{X: "average queue, packets", Y: "drop probability", Fit: true}
	for i, curve := range c {
		series := chart.Series{Name: string(curve.name), Style: i}
		for j := range samples + 1 {
			avg := from + (to-from)*float64(j)/float64(samples)
			series.Points = append(series.Points, chart.Point{X: avg, Y: curve.At(avg)})
		}
		plot.Series = append(plot.Series, series)
	}
	return plot
}

// printCSV has a column p for one curve, and a column by each name for several.
func (c curves) printCSV(averages string) error {
	text := "avg"
	for _, curve := range c {
		if len(c) == 1 {
			curve.name = "p"
		}
		text += "," + string(curve.name)
	}
	for _, item := range tomlfile.List(averages) {
		avg, err := units.Number(item)
		if err != nil || avg < 0 || strings.HasSuffix(item, "%") {
			return fmt.Errorf("--at: %.40q is not an average; give packets from 0 up, such as 45,60.5", item)
		}
		text += fmt.Sprintf("\n%.12g", avg)
		for _, curve := range c {
			text += fmt.Sprintf(",%.6g", curve.At(avg))
		}
	}
	return printText(text + "\n")
}
