package tree

// entry is a class's claim to be served in one band. It says enough for scheduling to go on
// without reading the class, which has most likely left the processor's cache.
type entry struct {
	id      uint32 // the slot, the generation, isNode and the band
	parent  slot
	weight  weight
	deficit int32 // the bytes that it may still send in its turn
}

const (
	isNode      = 1 << 1
	generations = 1 << 7
)

func entryID(s slot, of standing, b band) uint32 {
	return (s*generations+uint32(of.generation))<<2 | uint32(b)
}

func (e entry) slot() slot        { return e.id >> 2 / generations }
func (e entry) generation() uint8 { return uint8(e.id >> 2 % generations) }
func (e entry) band() band        { return band(e.id & 1) }

// list is a queue of entries. They lie side by side in chunks, so reading them is sequential.
type list struct{ head, tail, length uint32 } // tail is the place of the last

// chunk is how many places a chunk has. The first holds, as its id, where the next chunk starts.
const chunk = 16

// chunks is the memory of all a tree's lists.
type chunks struct {
	entries    []entry
	used, free uint32
}

func (c *chunks) take() (start uint32) {
	if start = c.free; start != 0 {
		c.free = c.entries[start].id
		return start
	}
	c.used += chunk
	return c.used
}

func (c *chunks) push(l *list, e entry) {
	if l.tail++; l.length == 0 || l.tail%chunk == 0 {
		c.grow(l)
	}
	c.entries[l.tail] = e
	l.length++
}

func (c *chunks) grow(l *list) {
	start := c.take()
	if l.length == 0 {
		l.head = start + 1
	} else {
		c.entries[l.tail-chunk].id = start
	}
	l.tail = start + 1
}

func (c *chunks) pushFront(l *list, e entry) {
	switch {
	case l.length == 0:
		c.push(l, e)
		return
	case l.head%chunk == 1:
		start := c.take()
		c.entries[start].id, l.head = l.head-1, start+chunk
	}
	l.head, l.length = l.head-1, l.length+1
	c.entries[l.head] = e
}

// discard removes the first entry.
func (c *chunks) discard(l *list) {
	if l.head, l.length = l.head+1, l.length-1; l.length == 0 || l.head%chunk == 0 {
		start := (l.head - 1) &^ (chunk - 1)
		l.head = c.entries[start].id + 1
		c.entries[start].id, c.free = c.free, start
	}
}

func (c *chunks) pop(l *list) entry {
	e := c.entries[l.head]
	c.discard(l)
	return e
}
