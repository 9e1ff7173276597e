package cli

import (
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weir-router/weir/cmd/router/internal/circuits"
	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/cmd/router/internal/replay"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/text/atomicfile"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

func replayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay FILE [flags]",
		Short: "Pass a capture through one bottleneck in virtual time",
		Long: "Pass a capture through one bottleneck in virtual time. FILE is pcap or pcapng, plain or compressed\n" +
			"with gzip, zstd or lz4, or - for standard input. The same capture, settings and seed give the same result.",
		Example: "  router replay wan.pcap --rate 10mbit --aqm red-le --out survivors.pcap\n" +
			"  router replay evening.pcap --rate 1gbit --subscribers ShapedDevices.csv --topology network.json",
		Args: takes(1, 1),
	}
	cmd.Flags().SortFlags = false
	out := cmd.Flags().StringP("out", "o", "", "write the survivors to this .pcap or .pcapng file, which may end in .gz")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	var reading replay.Reading
	cmd.Flags().StringVar(&reading.Interface, "interface", "", "take only the packets captured on this interface: its name or number in the capture")
	cmd.Flags().StringVar(&reading.Direction, "direction", "", "take only the packets captured going in, or out")
	cmd.Flags().IntVar(&reading.MTU, "mtu", 1500, "cut TCP and UDP packets longer than this into segments, as they were on the wire")
	var files replay.Files
	cmd.Flags().StringVar(&files.Subscribers, "subscribers", "", "shape each circuit in this ShapedDevices.csv to its plan")
	cmd.Flags().StringVar(&files.Topology, "topology", "", "the network.json that has the circuits' nodes")
	cmd.Flags().BoolVar(&files.Upload, "upload", false, "take the packets for the subscribers' uploads, and not their downloads")
	cmd.Flags().StringVar((*string)(&files.Share), "share", "", "split a full node by plan, which is the default, or equal")
	flags := config.PortFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if err := reading.Check(); err != nil {
			return err
		}
		port, warnings, err := config.OnePort("replay", flags())
		if err != nil {
			return err
		}
		if files.Subscribers != "" { // a port that has them says which of its settings are defaults
			settings := append(flags(), config.Setting{Key: "subscribers", Text: files.Subscribers}, config.Setting{Key: "subscriber_port", Text: port.Name})
			if with, _, err := config.OnePort(port.Name, settings); err == nil {
				port = with
			}
		}
		who, doubts, err := files.Load(port)
		if err != nil {
			return err
		}
		if port.Rate == 0 {
			warnings = append(warnings, "there is no --rate, so no queue forms")
		}
		warn(append(warnings, doubts...))
		in := os.Stdin
		if args[0] != "-" {
			if in, err = os.Open(args[0]); err != nil {
				return failed(err)
			}
			defer func() { err = errors.Join(err, in.Close()) }()
		}
		if err := checkOutput(in, *out); err != nil {
			return err
		}
		result, err := replayFile(cmd.Context(), in, reading, port, who, *out)
		if err != nil {
			return failed(fmt.Errorf("%s: %w", in.Name(), err))
		}
		warn(result.Warnings)
		if *asJSON {
			return printJSON(result)
		}
		summary := status.Router{Ports: result.Ports}
		return printText(fmt.Sprintf("%s\nOver %.3f s of arrivals the mean queue was %.1f packets, and the mean average %.1f.\n%s",
			summary.Table(), result.Seconds, result.MeanQueue, result.MeanAvg, replayedCircuits(result.Subscribers)))
	}
	return cmd
}

// replayedCircuits lays out the nodes and the busiest circuits, if there are subscribers.
func replayedCircuits(s *status.Subscribers) string {
	const mostListed = 20
	if s == nil {
		return ""
	}
	traffic := func(c status.Circuit) uint64 { return c.Down.TxBytes + c.Up.TxBytes }
	busiest := slices.DeleteFunc(slices.Clone(s.Circuits), func(c status.Circuit) bool { return traffic(c) == 0 })
	slices.SortStableFunc(busiest, func(a, b status.Circuit) int { return cmp.Compare(traffic(b), traffic(a)) })
	lines := []string{""}
	if len(s.Nodes) > 0 {
		lines = append(append(lines, circuits.Tree(s.Nodes, 0)...), "")
	}
	lines = append(lines, circuits.List(busiest[:min(len(busiest), mostListed)], 0)...)
	lines = append(lines, "", fmt.Sprintf("%d of %d circuits had traffic; --json lists all", len(busiest), s.Total))
	return strings.Join(append(lines, circuits.Unmatched(s)...), "\n") + "\n"
}

func checkOutput(in *os.File, out string) error {
	if out == "-" {
		return errors.New("--out: standard output carries the summary; name a file")
	}
	if slices.Contains([]string{".csv", ".json", ".txt"}, strings.ToLower(filepath.Ext(out))) {
		return errors.New("--out: this writes a capture, so name a .pcap or .pcapng file; the summary goes to standard output, as JSON with --json")
	}
	source, err1 := in.Stat()
	target, err2 := os.Stat(out)
	if err1 == nil && err2 == nil && os.SameFile(source, target) {
		return fmt.Errorf("--out: %s is the input, and would be overwritten; name another file", out)
	}
	return nil
}

// interruptible makes reads end with ctx, even those that wait on a pipe.
func interruptible(ctx context.Context, in io.Reader) io.Reader {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	return r
}

func replayFile(ctx context.Context, in *os.File, reading replay.Reading, port spec.Port, who bottleneck.Subscribers, out string) (result replay.Result, err error) {
	var source io.Reader = in
	if info, err := in.Stat(); err == nil && !info.Mode().IsRegular() {
		source = interruptible(ctx, in)
	}
	reader, err := pcap.NewReader(source)
	if err != nil {
		return result, err
	}
	arrivals := reading.Arrivals(ctx, reader)
	defer func() { result.Warnings = append(arrivals.Warnings(), result.Warnings...) }()
	if out == "" {
		return replay.Run(ctx, arrivals, port, who, nil)
	}
	name, zipped := strings.CutSuffix(strings.ToLower(out), ".gz")
	err = atomicfile.Write(out, func(w io.Writer) (err error) {
		if zipped {
			zipper := gzip.NewWriter(w)
			defer func() { err = errors.Join(err, zipper.Close()) }()
			w = zipper
		}
		writer := pcap.NewWriter(w, strings.HasSuffix(name, ".pcapng"))
		if result, err = replay.Run(ctx, arrivals, port, who, writer.Write); err != nil {
			return err
		}
		return writer.Finish(reader.Link())
	})
	return result, err
}
