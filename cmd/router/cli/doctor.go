package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/weir-router/weir/cmd/router/internal/doctor"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/spec"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "doctor {IF… | --config FILE} [flags]",
		Short:   "Say what would stop or slow forwarding here, and how to fix it",
		Long:    "Say what would stop or slow forwarding here, and how to fix it. Nothing is changed.\nOn the ports of a running router it checks that router.\nThe status is 1 if something would stop the router.",
		Example: "  sudo router doctor lan0 wan0 --cpus 2,3",
	}
	file, asJSON := configFlag(cmd), cmd.Flags().Bool("json", false, "print JSON")
	load := settingsFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, ports []string) error {
		_, c, err := load(*file, ports)
		if err != nil {
			return err
		}
		ownSettings := false
		cmd.Flags().Visit(func(f *pflag.Flag) { ownSettings = ownSettings || f.Name != "json" && f.Name != "control" })
		findings, verdict, err := examine(c, ownSettings)
		if err != nil {
			return failed(err)
		}
		if *asJSON {
			err = printJSON(map[string]doctor.Findings{"findings": findings})
		} else {
			err = printText(findings.String())
		}
		if err == nil && findings.Stops() {
			err = failed(errors.New(verdict))
		}
		return err
	}
	return cmd
}

// examine returns the findings, and what it means if one of them stops the router. Where
// a router has the ports, its settings count unless the user gave some.
func examine(c config.Config, ownSettings bool) (_ doctor.Findings, verdict string, _ error) {
	if !doctor.InUse(c.Router.Ports) {
		return doctor.Examine(c.Router), "the router would not start", nil
	}
	running, err := control.Ask(cmp.Or(c.Control, os.Getenv("WEIR_CONTROL")), control.Request{Command: control.Describe})
	if err == nil && (running.Spec == nil || running.Status == nil) {
		err = errors.New("it is of an older version; use `router status`")
	}
	if err != nil {
		return nil, "", fmt.Errorf("a router is running on these ports, and could not be checked: %w", err)
	}
	if !ownSettings && !slices.ContainsFunc(c.Router.Ports, func(p spec.Port) bool {
		return !slices.ContainsFunc(running.Spec.Ports, func(its spec.Port) bool { return its.Name == p.Name })
	}) {
		c.Router = *running.Spec
		c.Router.Subscribers, c.Router.Topology = "", "" // its warnings cover the files, which only it may be able to read
	}
	return doctor.ExamineRunning(c.Router, *running.Status), "the router is running, but a restart would fail", nil
}
