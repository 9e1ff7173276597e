// Package conntrack follows Linux's connection tracking, and keeps a [nat.Table]
// of the flows whose source Linux translates.
package conntrack

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/nat"
)

// The types of ctnetlink's messages, from nfnetlink_conntrack.h.
const (
	messageNew netlink.HeaderType = unix.NFNL_SUBSYS_CTNETLINK<<8 + iota
	messageGet
	messageDelete
)

const (
	// Linux may send no event for a connection that is older than our socket, not even
	// at its end. So the whole table is read again now and then.
	reloadEvery = 5 * time.Minute
	// After events were lost it is read sooner, but not so soon that a storm of
	// connections keeps it reading.
	reloadAfterOverrun = time.Second

	eventBuffer = 8 << 20
)

var (
	errFull     = errors.New("the table of translated flows is full")
	errNoEvents = errors.New("conntrack sends no events; run sysctl -w net.netfilter.nf_conntrack_events=1")
)

// Follower keeps a table up to date.
type Follower struct {
	Table *nat.Table

	events, dumps *netlink.Conn
	report        func(error)
	reportedFull  bool
	closing       atomic.Bool
	done          chan struct{}
}

// Follow reads the present connections, and then follows them until Close. report
// receives, once each, whatever keeps flows out of the table.
func Follow(report func(error)) (*Follower, error) {
	f := &Follower{Table: nat.NewTable(), report: report, done: make(chan struct{})}
	var err error
	f.events, err = netlink.Dial(unix.NETLINK_NETFILTER, &netlink.Config{Groups: 1<<(unix.NFNLGRP_CONNTRACK_NEW-1) | 1<<(unix.NFNLGRP_CONNTRACK_DESTROY-1)})
	if err != nil {
		return nil, fmt.Errorf("subscribing to conntrack: %w", err)
	}
	_ = f.events.SetReadBuffer(eventBuffer) // a small buffer only overruns sooner
	f.dumps, err = netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening conntrack: %w", err), f.events.Close())
	}
	if err := f.Table.Reload(f.dump); err != nil {
		return nil, errors.Join(fmt.Errorf("%w; this needs the nf_conntrack_netlink module", err), f.events.Close(), f.dumps.Close())
	}
	setting, _ := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_events") // absent if Linux was built without events
	if len(setting) == 0 || setting[0] == '0' {
		report(errNoEvents)
	}
	go func() {
		defer close(f.done)
		err := f.run()
		if !f.closing.Load() {
			f.report(err)
		}
	}()
	return f, nil
}

// Close stops following. The table stays readable.
func (f *Follower) Close() error {
	f.closing.Store(true)
	err := errors.Join(f.events.Close(), f.dumps.Close())
	<-f.done
	return err
}

func (f *Follower) run() error {
	for {
		if err := f.followUntil(time.Now().Add(reloadEvery)); err != nil {
			return fmt.Errorf("following conntrack: %w", err)
		}
		if err := f.Table.Reload(f.dump); err != nil {
			return err
		}
	}
}

// followUntil applies events until a reload is due.
func (f *Follower) followUntil(reload time.Time) error {
	for time.Now().Before(reload) {
		if err := f.events.SetReadDeadline(reload); err != nil {
			return err
		}
		messages, err := f.events.Receive()
		if errors.Is(err, unix.ENOBUFS) {
			reload = time.Now().Add(min(time.Until(reload), reloadAfterOverrun))
		} else if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		for _, m := range messages {
			f.apply(f.Table, m)
		}
	}
	return nil
}

// dump adds every connection to a table.
func (f *Follower) dump(table *nat.Table) error {
	_, err := f.dumps.Send(netlink.Message{
		Header: netlink.Header{Type: messageGet, Flags: netlink.Request | netlink.Dump},
		Data:   []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, 0},
	})
	if err != nil {
		return fmt.Errorf("asking conntrack for its table: %w", err)
	}
	for m, err := range f.dumps.ReceiveIter() {
		if err != nil {
			return fmt.Errorf("reading conntrack's table: %w", err)
		}
		f.apply(table, m)
	}
	return nil
}

func (f *Follower) apply(table *nat.Table, m netlink.Message) {
	if m.Header.Type != messageNew && m.Header.Type != messageDelete {
		return
	}
	for flow, host := range translations(m.Data) {
		if m.Header.Type == messageDelete {
			table.Remove(flow)
		} else if !table.Add(flow, host) && !f.reportedFull {
			f.reportedFull = true
			f.report(errFull)
		}
	}
}
