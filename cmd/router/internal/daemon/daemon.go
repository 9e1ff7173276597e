// Package daemon is `router run`: a dataplane with its control socket, its
// signals and its web pages.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"slices"
	"strings"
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
	"github.com/weir-router/weir/internal/linux/host"
)

// Options say what to run.
type Options struct {
	Given config.Given
	// Reload reads the settings again. It is nil if they came from no file.
	Reload func() (config.Given, error)
	Log    zerolog.Logger
}

type daemon struct {
	Options // Given follows each change
	config  config.Config
	router  *dataplane.Router
	mu      sync.Mutex // one change at a time

	circuitMetrics atomic.Bool // config's, for a scrape that must not wait for a change
}

// watched is what the web server sees.
type watched struct {
	*dataplane.Router
	circuitMetrics *atomic.Bool
}

func (w watched) CircuitMetrics() bool { return w.circuitMetrics.Load() }

// Run forwards until ctx ends or the router fails.
func Run(ctx context.Context, o Options) (err error) {
	d := &daemon{Options: o}
	if d.config, err = o.Given.Resolve(); err != nil {
		return err
	}
	for _, warning := range d.config.Warnings {
		o.Log.Warn().Msg(warning)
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
	if d.router, err = dataplane.Start(d.config.Router, dataplane.Options{Log: o.Log}); err != nil {
		return o.Given.Explain(err)
	}

	host.KeepOff(host.WorkerCPUs(d.config.Router.CPUs))

	ctx, cancel := context.WithCancel(ctx)
	var services sync.WaitGroup
	socket.Capture = d.router.Capture
	services.Go(func() { socket.Serve(ctx, d.answer) })
	services.Go(func() { d.reloadOn(ctx, hangups) })
	started := o.Log.Info().Str("mode", string(d.config.Router.Mode)).Str("control", socket.Path)
	if listener != nil {
		services.Go(func() { web.Serve(ctx, listener, watched{d.router, &d.circuitMetrics}, o.Log) })
		started = started.Str("http", "http://"+listener.Addr().String()+"/")
	}
	started.Msg("forwarding")
	d.notify(systemd.SdNotifyReady)

	err = d.wait(ctx)
	d.notify(systemd.SdNotifyStopping)
	cancel()
	err = errors.Join(err, d.router.Close())
	services.Wait()
	d.logTotals()
	return err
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
		d.Log.Warn().Err(err).Msg("systemd could not be notified")
	}
}

func (d *daemon) logTotals() {
	s := d.router.Status()
	for _, p := range s.Ports {
		d.Log.Info().Str("port", p.Name).Uint64("rx_packets", p.RxPackets).Uint64("tx_packets", p.TxPackets).
			Uint64("kernel_packets", p.KernelPackets).Uint64("drops", p.Drops.Total()).Msg("stopped")
	}
}

func (d *daemon) answer(request control.Request) control.Reply {
	if request.Command == control.Status {
		return control.Reply{Status: new(d.router.Status())}
	}
	if request.Command == control.Circuits {
		s, err := d.router.Circuits(request.Query)
		if err != nil {
			return control.Reply{Refusal: err.Error()}
		}
		return control.Reply{Subscribers: &s}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	given, err := d.wanted(request)
	if err == nil {
		err = d.change(given)
	}
	if err != nil {
		d.Log.Error().Err(err).Msg("a change was refused, and nothing has changed")
		return control.Reply{Refusal: err.Error()}
	}
	d.Log.Info().Str("command", string(request.Command)).Str("port", request.Port).Strs("settings", request.Settings).Msg("settings changed")
	warnings := d.config.Warnings
	if d.config.Router.Subscribers != "" { // those about the files are among the router's
		warnings = slices.Concat(warnings, d.router.Status().Warnings)
	}
	return control.Reply{Warnings: warnings, Settings: d.config.TOML()}
}

// wanted returns the settings that a request asks for.
func (d *daemon) wanted(request control.Request) (config.Given, error) {
	switch request.Command {
	case control.Reload:
		if d.Reload != nil {
			return d.Reload()
		}
		if d.config.Router.Subscribers == "" {
			return d.Given, errors.New("the router was started without --config, so there is no file to read again; use `router set`")
		}
		return d.Given, nil // every change reads the subscribers' files again
	case control.Set:
		var settings []config.Setting
		for _, pair := range request.Settings {
			key, value, ok := strings.Cut(pair, "=")
			if !ok {
				return d.Given, fmt.Errorf("%.40q is not KEY=VALUE; write it like rate=50mbit", pair)
			}
			settings = append(settings, config.Setting{Key: key, Text: value})
		}
		return d.Given.With(request.Port, settings...)
	default:
		return d.Given, fmt.Errorf("there is no command %.40q", request.Command)
	}
}

func (d *daemon) change(given config.Given) error {
	c, err := given.Resolve()
	if err != nil {
		return err
	}
	if c.Control != d.config.Control || c.HTTP != d.config.HTTP {
		return errors.New("control and http cannot change while the router runs; restart it")
	}
	if err := d.router.Change(c.Router); err != nil {
		return given.Explain(err)
	}
	d.Given, d.config = given, c
	d.circuitMetrics.Store(c.CircuitMetrics)
	return nil
}
