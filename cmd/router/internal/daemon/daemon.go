// Package daemon is `router run`: a dataplane with its control socket, its
// signals and its web pages.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/rs/zerolog"

	"github.com/weir-router/weir/cmd/router/internal/web"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/dataplane"
	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/internal/control/logqueue"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/status"
)

// Options say what to run.
type Options struct {
	Given config.Given
	// Reload reads the settings again. It is nil if they came from no file.
	Reload func() (config.Given, error)
	// Log takes a line of JSON for each event. It may block or fail.
	Log io.Writer
}

type daemon struct {
	router   *dataplane.Router
	log      zerolog.Logger // writes to logQueue, and so never waits
	logQueue *logqueue.Queue
	reload   func() (config.Given, error)

	changing sync.Mutex // held through a change; guards what follows, once the services run
	given    config.Given
	config   config.Config

	circuitMetrics atomic.Bool // config's, for a scrape that must not wait for a change
	// refusedReload says why the last reload failed, unless the router's own warnings do.
	refusedReload atomic.Pointer[string]
}

// watched is what the web server sees.
type watched struct {
	*dataplane.Router
	daemon *daemon
}

func (w watched) CircuitMetrics() bool  { return w.daemon.circuitMetrics.Load() }
func (w watched) Status() status.Router { return w.daemon.status() }

func (d *daemon) status() status.Router {
	s := d.router.Status()
	s.LogDropped += d.logQueue.Dropped()
	if why := d.refusedReload.Load(); why != nil {
		s.Warnings = append(s.Warnings, *why)
	}
	return s
}

// Run forwards until ctx ends or the router fails.
func Run(ctx context.Context, o Options) (err error) {
	signal.Ignore(syscall.SIGPIPE) // or the log's reader would take the router with it
	d := &daemon{given: o.Given, reload: o.Reload, logQueue: logqueue.New(o.Log)}
	d.log = zerolog.New(d.logQueue).With().Timestamp().Logger()
	defer d.logQueue.Flush()
	if d.config, err = o.Given.Resolve(); err != nil {
		return err
	}
	for _, warning := range d.config.Warnings {
		d.log.Warn().Msg(warning)
	}
	d.circuitMetrics.Store(d.config.CircuitMetrics)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	// What can fail without touching a port comes first.
	socket, err := control.Listen(d.config.Control)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, socket.Close()) }()
	var listener net.Listener
	if d.config.HTTP != "" {
		if listener, err = web.Listen(ctx, d.config.HTTP); err != nil {
			return err
		}
		defer func() { _ = listener.Close() }() // serving closes it first
	}
	if d.router, err = dataplane.Start(d.config.Router, dataplane.Options{Log: d.log}); err != nil {
		return o.Given.Explain(err)
	}

	host.KeepOff(host.WorkerCPUs(d.config.Router.CPUs))

	ctx, cancel := context.WithCancel(ctx)
	var services sync.WaitGroup
	started := d.log.Info().Str("mode", string(d.config.Router.Mode)).Str("control", socket.Path)
	socket.Capture = d.capture
	services.Go(func() { socket.Serve(ctx, d.answer) })
	services.Go(func() { d.reloadOn(ctx, hangups) })
	if listener != nil {
		services.Go(func() { web.Serve(ctx, listener, watched{d.router, d}, d.log) })
		started = started.Str("http", "http://"+listener.Addr().String()+"/")
	}
	started.Msg("forwarding")
	d.notify(systemd.SdNotifyReady)

	err = d.wait(ctx)
	d.notify(systemd.SdNotifyStopping)
	cancel()
	err = errors.Join(err, d.router.Close())
	awaitServices(&services)
	d.logTotals()
	return err
}

// awaitServices gives up on one that is stuck, such as a reload that waits for a file.
func awaitServices(services *sync.WaitGroup) {
	ended := make(chan struct{})
	go func() {
		services.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(2 * time.Second):
	}
}

// reloadOn is apart from wait, so that a long reload does not starve the watchdog.
func (d *daemon) reloadOn(ctx context.Context, hangups <-chan os.Signal) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			d.answer(control.Request{Command: control.Reload})
		}
	}
}

func (d *daemon) wait(ctx context.Context) error {
	var watchdog <-chan time.Time
	if period, _ := systemd.SdWatchdogEnabled(false); period > 0 { // 0 after an error
		watchdog = time.Tick(period / 3)
	}
	for {
		select {
		case <-watchdog:
			d.router.Status() // returns only once every worker has answered
			d.notify(systemd.SdNotifyWatchdog)
		case <-ctx.Done():
			return nil
		case err := <-d.router.Failed():
			return fmt.Errorf("stopping, so that the kernel forwards again: %w", err)
		}
	}
}

// notify tells systemd, if that is what started the router.
func (d *daemon) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		d.log.Warn().Err(err).Msg("systemd could not be notified")
	}
}

func (d *daemon) logTotals() {
	s := d.router.Status()
	for _, p := range s.Ports {
		d.log.Info().Str("port", p.Name).Uint64("rx_packets", p.RxPackets).Uint64("tx_packets", p.TxPackets).
			Uint64("kernel_packets", p.KernelPackets).Uint64("drops", p.Drops.Total()).Msg("stopped")
	}
}

func (d *daemon) capture(ctx context.Context, request control.Request, emit func(status.Capture) error) error {
	if request.Query.ID != "" {
		return d.router.CaptureCircuit(ctx, request.Port, request.Query.ID, emit)
	}
	return d.router.Capture(ctx, request.Port, emit)
}

func (d *daemon) answer(request control.Request) control.Reply {
	if request.Command == control.Status {
		return control.Reply{Status: new(d.status())}
	}
	if request.Command == control.Describe {
		s := d.router.Spec()
		for i := range s.Ports {
			s.Ports[i].Trace = nil
		}
		return control.Reply{Spec: &s, Status: new(d.status())}
	}
	if request.Command == control.Circuits {
		s, err := d.router.Circuits(request.Query)
		if err != nil {
			return control.Reply{Refusal: err.Error()}
		}
		return control.Reply{Subscribers: &s}
	}
	return d.answerChange(request)
}
