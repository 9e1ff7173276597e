package sim

// ring is a queue whose items keep their numbers, which run from first up to end.
type ring[T any] struct {
	items      []T // a power of two of them
	first, end int
}

func (r *ring[T]) len() int    { return r.end - r.first }
func (r *ring[T]) at(i int) *T { return &r.items[i&(len(r.items)-1)] }

func (r *ring[T]) push(item T) {
	if r.len() == len(r.items) {
		grown := ring[T]{make([]T, max(2*len(r.items), 8)), r.first, r.end}
		for i := r.first; i < r.end; i++ {
			*grown.at(i) = *r.at(i)
		}
		*r = grown
	}
	*r.at(r.end) = item
	r.end++
}

// pop returns the first item, which is valid until the next push.
func (r *ring[T]) pop() *T {
	r.first++
	return r.at(r.first - 1)
}
