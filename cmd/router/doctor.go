package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/cmd/router/internal/doctor"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "doctor {IF… | --config FILE} [flags]",
		Short:   "Say what would stop or slow forwarding here, and how to fix it",
		Long:    "Say what would stop or slow forwarding here, and how to fix it. Nothing is changed.\nThe status is 1 if something would stop the router.",
		Example: "  sudo router doctor lan0 wan0 --cpus 2,3",
	}
	file, asJSON := configFlag(cmd), cmd.Flags().Bool("json", false, "print JSON")
	load := settingsFlags(cmd)
	cmd.RunE = func(_ *cobra.Command, ports []string) error {
		_, c, err := load(*file, ports)
		if err != nil {
			return err
		}
		findings := doctor.Examine(c.Router)
		if *asJSON {
			err = printJSON(map[string]doctor.Findings{"findings": findings})
		} else {
			err = printText(findings.String())
		}
		if err == nil && findings.Stops() {
			err = failed(errors.New("the router would not start"))
		}
		return err
	}
	return cmd
}
