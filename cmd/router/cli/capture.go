package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/spf13/cobra"

	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/status"
)

func captureCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "capture PORT",
		Short: "Write what enters and leaves by a port of a running router, as pcapng",
		Long: "Write what enters and leaves by a port of a running router, as pcapng. tcpdump on the port\n" +
			"does not see the fast path. Each packet has its direction, and one that was dropped or marked has a\n" +
			"comment that says why. A reader that falls behind misses packets, and does not slow the router.",
		Example: "  router capture wan0 | tcpdump -n -r -\n  router capture wan0 --count 1000 --out wan0.pcapng\n  router capture lan0 --circuit 1001 --out 1001.pcapng",
		Args:    takes(1, 1),
	}
	path := controlFlag(cmd)
	file := cmd.Flags().String("out", "-", "the file to write, or - for standard output")
	count := cmd.Flags().Uint64("count", 0, "stop after this many packets (default: at SIGINT)")
	circuit := cmd.Flags().String("circuit", "", "only packets from or to the addresses of the circuit with this ID")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *file == "-" && isTerminal(os.Stdout) {
			return errors.New("pcapng is not for a terminal; add `| tcpdump -r -`, or --out FILE")
		}
		signal.Ignore(syscall.SIGPIPE) // a reader that has seen enough is no failure
		ctx, stop := context.WithCancel(cmd.Context())
		defer stop()
		c := &captureFile{port: args[0], path: *file, limit: *count, full: stop}
		err := errors.Join(control.AskCapture(ctx, *path, c.port, strings.TrimSpace(*circuit), c.write), c.finish())
		if errors.As(err, new(control.RefusalError)) {
			return err
		} else if errors.Is(err, syscall.EPIPE) {
			return nil
		}
		return failed(err)
	}
	return cmd
}

// captureFile is made when the first part comes, so a refusal leaves an old file alone.
type captureFile struct {
	port, path string
	limit      uint64 // 0 for none
	full       func()

	out              io.WriteCloser
	pcapng           *pcapgo.NgWriter
	written, skipped uint64
}

func (c *captureFile) create() (err error) {
	c.out = os.Stdout
	if c.path != "-" {
		if c.out, err = os.OpenFile(c.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
	}
	port := pcapgo.NgInterface{Name: c.port, LinkType: layers.LinkTypeEthernet, TimestampResolution: 9}
	c.pcapng, err = pcapgo.NewNgWriterInterface(c.out, port, pcapgo.NgWriterOptions{})
	fmt.Fprintln(os.Stderr, "capturing on", c.port)
	return err
}

func (c *captureFile) write(part status.Capture) error {
	if c.pcapng == nil {
		if err := c.create(); err != nil {
			return err
		}
	}
	if c.limit > 0 && c.written == c.limit {
		return nil
	}
	c.skipped = part.Skipped
	for _, p := range part.Packets {
		options := pcapgo.NgPacketOptions{Flags: &pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}}
		if p.Outbound {
			options.Flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
		}
		if p.Dropped != "" {
			options.Comments = []string{"dropped: " + p.Dropped}
		} else if p.Marked {
			options.Comments = []string{"marked: congestion experienced"}
		}
		info := gopacket.CaptureInfo{Timestamp: p.Time, CaptureLength: len(p.Data), Length: len(p.Data)}
		if err := c.pcapng.WritePacketWithOptions(info, p.Data, options); err != nil {
			return err
		}
		c.written++
		if c.written == c.limit {
			c.full()
			break
		}
	}
	return c.pcapng.Flush()
}

func (c *captureFile) finish() error {
	if c.pcapng == nil {
		return nil
	}
	fmt.Fprintf(os.Stderr, "%d packets captured, %d skipped\n", c.written, c.skipped)
	totals := pcapgo.NgInterfaceStatistics{LastUpdate: time.Now(), PacketsReceived: c.written + c.skipped, PacketsDropped: c.skipped}
	return errors.Join(c.pcapng.WriteInterfaceStats(0, totals), c.pcapng.Flush(), c.out.Close())
}
