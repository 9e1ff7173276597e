package web

import (
	"sync"
	"time"
)

// fresh is how long one look at the router serves every client, so that no
// number of them makes more work for a worker.
const fresh = 50 * time.Millisecond

// freshFor is that time for a look at so many circuits. It grows as the cost of the
// look does: to a second for 20,000.
func freshFor(circuits int) time.Duration { return fresh + time.Duration(circuits)*50*time.Microsecond }

// cached returns read, called at most once in each fresh.
func cached[T any](read func() T) func() T {
	return cachedFor(func() (T, time.Duration) { return read(), fresh })
}

// cachedFor is cached for a read that says how long its value lasts.
func cachedFor[T any](read func() (T, time.Duration)) func() T {
	var mu sync.Mutex
	var value T
	var until time.Time
	return func() T {
		mu.Lock()
		defer mu.Unlock()
		if !time.Now().Before(until) {
			var lasts time.Duration
			value, lasts = read()
			until = time.Now().Add(lasts)
		}
		return value
	}
}
