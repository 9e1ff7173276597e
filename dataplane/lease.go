package dataplane

import (
	"sync"
	"time"

	"github.com/weir-router/weir/internal/linux/egress"
)

// leasePeriod is how often the leases are renewed.
const leasePeriod = egress.Lease / 10

// leases are those under which Linux's packets are taken back and shaped. They are
// renewed by a goroutine that waits for nothing but the workers.
type leases struct {
	mu       sync.Mutex                 // guards the map, and keeps a redirect open while it is renewed
	failures map[*egress.Redirect]error // of each one's last renewal
}

// hold keeps a redirect's lease renewed from now on. It returns the last renewal's error.
func (l *leases) hold(redirect *egress.Redirect) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, held := l.failures[redirect]; !held {
		l.failures[redirect] = redirect.Renew()
	}
	return l.failures[redirect]
}

// release must come before a redirect is closed.
func (l *leases) release(redirect *egress.Redirect) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.failures, redirect)
}

func (l *leases) renew() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for redirect := range l.failures {
		l.failures[redirect] = redirect.Renew()
	}
}

// keepRenewed renews the leases each time that the workers have answered, until
// stop. So a stuck worker lets them run out.
func (l *leases) keepRenewed(awaitWorkers func()) (stop func()) {
	quit := make(chan struct{})
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for {
			select {
			case <-quit:
				return
			case <-time.After(leasePeriod):
				awaitWorkers()
				l.renew()
			}
		}
	})
	return func() {
		close(quit)
		renewing.Wait()
	}
}
