//go:build !amd64 || purego

package fib

func (t *tables) descend(keys []Key, entries []Value) { t.descendGo(keys, entries) }

func readCompact(compact *[1 << rootBits]uint8, addresses []uint32, values []Value, defaultRoute uint32) bool {
	return readCompactGo(compact, addresses, values, defaultRoute)
}
