package cacheline

import "unsafe"

// Prefetcher gathers addresses, and then starts to bring all their lines into the
// processor's cache with one call. It never reads them, so any address is safe.
type Prefetcher struct {
	addresses [1024]uintptr
	n         uint
}

// Add notes an address.
func (p *Prefetcher) Add(address unsafe.Pointer) {
	p.addresses[p.n%uint(len(p.addresses))] = uintptr(address)
	p.n++
}

// Start prefetches the addresses that were added, and waits for none.
func (p *Prefetcher) Start() {
	if p.n > 0 {
		prefetch(&p.addresses[0], min(p.n, uint(len(p.addresses))))
		p.n = 0
	}
}
