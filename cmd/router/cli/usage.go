package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/suggest"
	"github.com/weir-router/weir/internal/text/tcwords"
)

// takes checks a command's arguments: their number, and that none is the stray
// part of a flag. A negative most is no limit.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if err := checkMisparsedFlags(cmd, args); err != nil {
			return err
		}
		switch {
		case len(args) < least:
			return fmt.Errorf("an argument is missing; the usage is: %s", cmd.UseLine())
		case most >= 0 && len(args) > most:
			return fmt.Errorf("the argument %.40q is one too many; the usage is: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}

// checkMisparsedFlags refuses what the parser accepts in another sense than was
// meant. To it, "--ecn false" is ECN on and a port named false, and "-out" is -o ut.
func checkMisparsedFlags(cmd *cobra.Command, args []string) (err error) {
	answer := slices.IndexFunc(args, func(arg string) bool {
		return slices.Contains([]string{"true", "false", "on", "off", "yes", "no"}, strings.ToLower(arg))
	})
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if f.Value.Type() == "bool" && answer >= 0 {
			err = fmt.Errorf("%q is not read as the value of a switch; write --%s to turn it on, or --%[2]s=false", args[answer], f.Name)
		}
		if f.Shorthand != "" && f.Shorthand+f.Value.String() == f.Name {
			err = fmt.Errorf("-%s needs two dashes: --%[1]s", f.Name)
		}
	})
	return err
}

// asGroup makes a command that only holds others show its help, or refuse an unknown one.
func asGroup(cmd *cobra.Command) *cobra.Command {
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return unknownCommand(cmd, args[0])
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	return cmd
}

// checkBuiltins makes cobra's help and completion refuse a word that they do not
// know. Left alone, they print a general help and succeed.
func checkBuiltins(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "completion":
			asGroup(cmd)
		case "help":
			cmd.Args = func(_ *cobra.Command, args []string) error {
				topic, rest, err := root.Find(args)
				if err == nil && topic.HasSubCommands() && len(rest) > 0 {
					return unknownCommand(topic, rest[0])
				}
				return err
			}
		}
	}
}

func unknownCommand(group *cobra.Command, name string) error {
	var commands []string
	for _, cmd := range group.Commands() {
		if cmd.IsAvailableCommand() {
			commands = append(commands, cmd.Name())
		}
	}
	advice := fmt.Sprintf("the nearest is %q, and `%s --help` lists them all", suggest.Nearest(name, commands), group.CommandPath())
	switch {
	case name == "version":
		advice = "use `router --version`"
	case name == "stop" && !group.HasParent():
		advice = "a router stops on Ctrl-C or SIGTERM, and the service with `systemctl stop weir`"
	}
	return fmt.Errorf("unknown command %.40q; %s", name, advice)
}

// valueExamples are by the type of a flag that the parser reads itself.
var valueExamples = map[string]string{
	"bool":     "true or false",
	"duration": "a time with its unit, such as 40ms or 5s",
	"int":      "a whole number",
	"uint32":   "a whole number from 1 to 4294967295",
}

// explainFlagError adds the fix to an error of the flag parser.
func explainFlagError(cmd *cobra.Command, err error) error {
	if cmd.HasSubCommands() && cmd.Flags().NArg() > 0 {
		return unknownCommand(cmd, cmd.Flags().Arg(0))
	}
	var invalid *pflag.InvalidValueError
	if errors.As(err, &invalid) && valueExamples[invalid.GetFlag().Value.Type()] != "" {
		f := invalid.GetFlag()
		return fmt.Errorf("--%s: %.40q cannot be read; give %s", f.Name, invalid.GetValue(), valueExamples[f.Value.Type()])
	}
	var unknown *pflag.NotExistError
	if errors.As(err, &unknown) {
		return fmt.Errorf("%w; %s", err, adviseOnFlag(cmd, unknown))
	}
	return fmt.Errorf("%w; `%s --help` lists the flags", err, cmd.CommandPath())
}

func adviseOnFlag(cmd *cobra.Command, unknown *pflag.NotExistError) string {
	name := unknown.GetSpecifiedName()
	if unknown.GetSpecifiedShortnames() != "" {
		name, _, _ = strings.Cut(unknown.GetSpecifiedShortnames(), "=")
	}
	portKeys := pflag.NewFlagSet("", pflag.ContinueOnError)
	config.PortFlags(portKeys)
	isPortKey := portKeys.Lookup(strings.ReplaceAll(name, "_", "-")) != nil
	negated := cmd.Flags().Lookup(strings.TrimPrefix(name, "no-"))
	switch {
	case cmd.Flags().Lookup(name) != nil:
		return "write it with two dashes: --" + name
	case negated != nil && negated.Value.Type() == "bool":
		return fmt.Sprintf("write --%s=false", negated.Name)
	case cmd.HasSubCommands():
		return fmt.Sprintf("flags follow a command, and `%s --help` lists those", cmd.CommandPath())
	case isPortKey && cmd.Name() == "set":
		return fmt.Sprintf("write the setting as %s=VALUE", name)
	case isPortKey && cmd.Flags().Lookup("set") != nil:
		return fmt.Sprintf("write --set %s=VALUE", name)
	case tcwords.Advice(name) != "" && (cmd.Flags().Lookup("delay") != nil || cmd.Name() == "set"):
		return tcwords.Advice(name)
	case len(name) == 1: // too little to guess from
		return fmt.Sprintf("`%s --help` lists the flags", cmd.CommandPath())
	}
	var flags []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if !f.Hidden && f.Name != "help" && len(f.Name) > 1 { // a single letter is near to any short word
			flags = append(flags, f.Name)
		}
	})
	if len(flags) == 0 {
		return fmt.Sprintf("`%s` takes no flags", cmd.CommandPath())
	}
	return fmt.Sprintf("the nearest is --%s, and `%s --help` lists them all", suggest.Nearest(name, flags), cmd.CommandPath())
}
