package cli

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// manCommand prints the manual page, made from the commands' own help.
func manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man", Hidden: true, Args: takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			root := cmd.Root()
			m := manual{described: map[string]bool{}}
			fmt.Fprintf(&m.Builder, ".TH ROUTER 8 \"\" \"Weir %s\"\n.SH NAME\nrouter \\- %s\n.SH DESCRIPTION\n%s\n.SH COMMANDS\n", root.Version, root.Short, roff(root.Long))
			m.commands(root)
			m.WriteString(".SH FILES\n.TP\n/etc/weir/router.toml\nThe service's configuration. Each flag of run is a key there, with underscores.\n" +
				".TP\nShapedDevices.csv, network.json\nThe circuits and the nodes, as LibreQoS writes them, wherever the keys subscribers and topology say.\n" +
				".TP\n/run/weir/control.sock\nThe control socket.\n" +
				".SH SIGNALS\nSIGHUP reads the configuration and the subscribers again. SIGINT and SIGTERM send what is waiting, for up to two seconds, and stop.\n" +
				".SH EXIT STATUS\n0 on success, 2 for bad usage or configuration, and 1 otherwise.\n")
			return printText(m.String())
		},
	}
}

type manual struct {
	strings.Builder
	described map[string]bool
}

func roff(text string) string {
	return strings.NewReplacer(`\`, `\e`, "-", `\-`, "…", "...", "µ", `\(mc`, "\n.", "\n\\&.", "\n'", "\n\\&'").Replace(text)
}

// commands describes each flag under the first command that has it.
func (m *manual) commands(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() || cmd.Name() == "completion" {
			continue
		}
		fmt.Fprintf(&m.Builder, ".SS %s\n%s\n", roff(cmd.UseLine()), roff(cmp.Or(cmd.Long, cmd.Short+".")))
		var shared []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if m.described[f.Name+f.Usage] {
				shared = append(shared, "--"+f.Name)
			} else if !f.Hidden {
				fmt.Fprintf(&m.Builder, ".TP\n.B %s\n\\&%s\n", roff("--"+f.Name), roff(f.Usage))
				m.described[f.Name+f.Usage] = true
			}
		})
		if len(shared) > 0 {
			fmt.Fprintf(&m.Builder, ".PP\nAlso, as above: %s.\n", roff(strings.Join(shared, ", ")))
		}
		if cmd.Example != "" {
			fmt.Fprintf(&m.Builder, ".PP\n.EX\n%s\n.EE\n", roff(cmd.Example))
		}
		m.commands(cmd)
	}
}
