package ring_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/weir-router/weir/ring"
)

func Example() {
	r := ring.New[string](2)
	fmt.Println(r.Push([]string{"a", "b", "c"}), "taken")

	batch := make([]string, 8)
	fmt.Println(batch[:r.Pop(batch)])
	// Output:
	// 2 taken
	// [a b]
}

func TestAgreesWithASlice(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, capacity := range []int{1, 2, 5, 64, 512} {
		r := ring.New[int](capacity)
		var twin []int
		for step := range 20000 {
			batch := make([]int, random.IntN(2*capacity+1))
			switch random.IntN(3) {
			case 0:
				for i := range batch {
					batch[i] = random.Int()
				}
				want := min(len(batch), r.Cap()-len(twin))
				if got := r.Push(batch); got != want {
					t.Fatalf("step %d: Push took %d, want %d", step, got, want)
				}
				twin = append(twin, batch[:want]...)
			case 1:
				want := twin[:min(len(batch), len(twin))]
				if got := batch[:r.Pop(batch)]; !slices.Equal(got, want) {
					t.Fatalf("step %d: Pop gave %v, want %v", step, got, want)
				}
				twin = twin[len(want):]
			default:
				got := r.Peek(len(batch))
				if !slices.Equal(got, twin[:len(got)]) || (len(got) == 0) != (min(len(batch), len(twin)) == 0) {
					t.Fatalf("step %d: Peek(%d) gave %v of %v", step, len(batch), got, twin)
				}
				r.Discard(len(got))
				twin = twin[len(got):]
			}
			if r.Len() != len(twin) || step%7 == 0 && r.Free() != r.Cap()-len(twin) {
				t.Fatalf("step %d: Len %d and Free %d with %d waiting", step, r.Len(), r.Free(), len(twin))
			}
		}
	}
}

func TestTwoThreadsSeeEveryElementOnceInOrder(t *testing.T) {
	acrossThreads(t, 128, func(i int) [2]int { return [2]int{i, -i} })
	acrossThreads(t, 1024, func(i int) int { return i }) // words have code of their own
}

func acrossThreads[T comparable](t *testing.T, capacity int, element func(int) T) {
	const total = 2_000_000
	r := ring.New[T](capacity)
	go func() {
		random := rand.New(rand.NewPCG(2, 2))
		var batch [100]T
		for next := 0; next < total; {
			n := min(1+random.IntN(len(batch)), total-next)
			for i := range n {
				batch[i] = element(next + i)
			}
			took := r.Push(batch[:n])
			if next += took; took == 0 {
				runtime.Gosched()
			}
		}
	}()
	random := rand.New(rand.NewPCG(3, 3))
	var batch [100]T
	for next := 0; next < total; {
		n := r.Pop(batch[:1+random.IntN(len(batch))])
		for _, got := range batch[:n] {
			if got != element(next) {
				t.Fatalf("element %d is %v", next, got)
			}
			next++
		}
		if n == 0 {
			runtime.Gosched()
		}
	}
}
