package cli

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/perf"
)

func benchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench [FROM TO] [flags]",
		Short: "Measure packet rate, zero-loss rate, latency and CPU use",
		Long: "Measure packet rate, zero-loss rate, latency and CPU use at 60 bytes, IMIX and 1514 bytes.\n\n" +
			"With no interfaces, the router (default curve, shaper on) and Linux are measured in namespaces, and port\n" +
			"flags change the router's settings. With two, it floods FROM with UDP for 198.19.0.0/16 and counts\n" +
			"on TO, to measure whatever lies between them: use that only on a network of your own.",
		Example: "  sudo router bench\n  sudo router bench eth1 eth2 --mac 02:00:00:00:00:01 --trial 60s",
		Args:    takes(0, 2),
	}
	o := perf.Options{Progress: func(what string) { fmt.Fprintln(os.Stderr, "measuring", what) }}
	cmd.Flags().SortFlags = false
	cmd.Flags().DurationVar(&o.Trial, "trial", time.Second, "the length of each trial; RFC 2544 asks for 60s")
	cmd.Flags().IntVar(&o.Repeats, "repeat", 3, "trials at full load, and the most at each rate of the search for loss")
	mac := cmd.Flags().String("mac", "", "send to this MAC, that of a router's near port (default: TO's)")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	flags := config.PortFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch {
		case o.Trial < 10*time.Millisecond || o.Trial > 10*time.Minute || o.Repeats < 1 || o.Repeats > 100:
			return errors.New("--trial must be from 10ms to 10m, and --repeat from 1 to 100")
		case len(args) == 2 && args[0] != args[1] && len(flags()) == 0:
			o.From, o.To = args[0], args[1]
		case len(args) != 0 || *mac != "":
			return errors.New("name two different interfaces and no port flags, or no interfaces and no --mac")
		}
		if *mac != "" {
			if o.MAC, err = net.ParseMAC(*mac); err != nil || len(o.MAC) != 6 {
				return fmt.Errorf("--mac: %.40q is not an Ethernet address; write it like 02:00:00:00:00:01", *mac)
			}
		}
		if _, _, err := config.OnePort("bench", append([]config.Setting{{Key: "rate", Text: "100gbit"}}, flags()...)); err != nil {
			return err
		}
		for _, s := range flags() {
			o.Flags = append(o.Flags, "--"+strings.ReplaceAll(s.Key, "_", "-")+"="+s.Text)
		}
		if !host.MayLoadXDP() {
			return failed(errors.New("the generator needs XDP, and so root; run: " + sudoLine()))
		}
		if o.Binary, err = os.Executable(); err != nil {
			return failed(err)
		}
		result, err := perf.Bench(cmd.Context(), o)
		if err == nil && *asJSON {
			return printJSON(result)
		}
		return show(result.String(), err)
	}
	return cmd
}
