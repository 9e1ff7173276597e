package qdisc

import "math/bits"

// countMap is a map from keys to sums, of a fixed size, with linear probing. A key whose sum
// is 0 takes no room.
type countMap struct {
	entries    []countEntry
	multiplier uint64
	shift      uint
}

type countEntry struct {
	hash uint64 // a key times the multiplier, which is odd, so no two keys have the same
	sum  int
}

// use makes the map's size the first of its entries, a power of two. It must never be full.
func (m *countMap) use(size int, seed uint64) {
	m.entries, m.multiplier, m.shift = m.entries[:size], (2*seed+1)*0x9e3779b97f4a7c15, uint(bits.LeadingZeros64(uint64(size-1)))
}

func (m *countMap) hash(key uint64) uint64 { return (key ^ key>>29) * m.multiplier }
func (m *countMap) home(hash uint64) int   { return int(hash >> (m.shift & 63)) }

// find returns the place of a hash, or the free place where it would go.
func (m *countMap) find(hash uint64) int {
	i := m.home(hash)
	for m.entries[i].sum != 0 && m.entries[i].hash != hash {
		i = (i + 1) & (len(m.entries) - 1)
	}
	return i
}

func (m *countMap) get(key uint64) int { return m.entries[m.find(m.hash(key))].sum }

// add changes a key's sum, and returns the new one.
func (m *countMap) add(key uint64, change int) int {
	hash := m.hash(key)
	i := m.find(hash)
	sum := m.entries[i].sum + change
	m.entries[i] = countEntry{hash, sum}
	if sum == 0 {
		m.closeGap(i)
	}
	return sum
}

// closeGap moves back each later entry whose search would stop at the gap.
func (m *countMap) closeGap(gap int) {
	mask := len(m.entries) - 1
	for i := (gap + 1) & mask; m.entries[i].sum != 0; i = (i + 1) & mask {
		if (i-m.home(m.entries[i].hash))&mask >= (i-gap)&mask {
			m.entries[gap], m.entries[i] = m.entries[i], countEntry{}
			gap = i
		}
	}
}
