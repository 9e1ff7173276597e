//go:build !amd64 || purego

package fib

func (t *tables) descend(entries *[group]uint32, keys []Key, octet uint) bool {
	return t.descendGo(entries, keys, octet)
}

func readCompact(compact *[1 << rootBits]uint8, addresses []uint32, values []Value, defaultRoute uint32) bool {
	return readCompactGo(compact, addresses, values, defaultRoute)
}
