package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/perf/internal/wire"
)

// metricsAddress is on the loopback of the hub's namespace.
const metricsAddress = "127.0.0.1:9464"

// steady runs one router for long, scraped, with the runtime reporting each
// collection. The flood comes first, to show what load does to memory. Then a
// load that it can carry shows what the forced collection does to packets.
func (c *contest) steady() (err error) {
	f := field{newRig: wire.InNamespaces}
	defer f.close(&err)
	if err := os.Setenv("GODEBUG", "gctrace=1"); err != nil {
		return err
	}
	s := f.add("Weir", c.weir(c.router, "--http", metricsAddress))
	if err := errors.Join(f.err, os.Unsetenv("GODEBUG")); err != nil {
		return err
	}
	time.Sleep(200 * time.Millisecond) // for a collection that start-up began
	startUp := len(s.router.Output())

	ctx, cancel := context.WithCancel(c.ctx)
	var scraping sync.WaitGroup
	var scrapes int
	var scrapeErr error
	scraping.Go(func() { scrapes, scrapeErr = scrape(ctx, s.rig.Hub) })
	flooded := (c.steadyFor / 4).Truncate(time.Millisecond)
	rate, floodErr := c.flood(s, flooded)()
	early, earlyErr := s.router.Status()
	_, offerErr := c.offer(s, easyPPS, c.steadyFor-flooded)()
	cancel()
	scraping.Wait()
	state, err := s.router.Status()
	if err = errors.Join(err, floodErr, earlyErr, offerErr, scrapeErr); err != nil {
		return err
	}

	trace, paced := "\n"+s.router.Output()[startUp:], s.trials[1]
	c.note("%v of the flood at %.2f Mpps, then %v at %g Mpps, with %d scrapes of /metrics.", flooded, rate, c.steadyFor-flooded, easyPPS/1e6, scrapes)
	c.note("There were %d garbage collections, of which Go's timer forced %d.", strings.Count(trace, "\ngc "), strings.Count(trace, "\nGC forced"))
	c.note("%d of %d packets were lost at the lower rate (%s).", paced.Sent-min(paced.Received, paced.Sent), paced.Sent, percent(paced.Loss()))
	c.note("The worker's longest stall was %.2f ms by the end of the flood, and %.2f ms by the end of the run.", 1e3*early.Workers[0].LongestGapSeconds, 1e3*state.Workers[0].LongestGapSeconds)
	c.note("Resident memory peaked %d MB above the frame pool of %d MB (target 64).", (s.router.Memory("VmHWM")-state.PoolBytes)>>20, state.PoolBytes>>20)
	return nil
}

// scrape reads the metrics once a second until ctx ends, and returns how often it did.
func scrape(ctx context.Context, hub *lab.Host) (scrapes int, err error) {
	client := http.Client{Transport: &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return hub.Dial(ctx, network, netip.MustParseAddrPort(metricsAddress), nil)
	}}}
	defer client.CloseIdleConnections()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+metricsAddress+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	for ticks := time.Tick(time.Second); ; scrapes++ {
		err := fetch(&client, request)
		if ctx.Err() != nil {
			return scrapes, nil
		}
		if err != nil {
			return scrapes, fmt.Errorf("scraping /metrics: %w", err)
		}
		select {
		case <-ticks:
		case <-ctx.Done():
		}
	}
}

func fetch(client *http.Client, request *http.Request) error {
	reply, err := client.Do(request)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, reply.Body)
	if reply.StatusCode != http.StatusOK {
		err = errors.New(reply.Status)
	}
	return errors.Join(err, reply.Body.Close())
}
