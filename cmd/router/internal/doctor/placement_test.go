package doctor

import (
	"strings"
	"testing"

	"github.com/weir-router/weir/spec"
)

func TestPlacement(t *testing.T) {
	affinity := map[string]string{"40": "0", "41": "5", "42": "4-7"}
	for _, c := range []struct {
		cpus []int
		want []string
	}{
		{[]int{5}, []string{"CPU 5 is on another node", "choose --cpus from 0-3", "for i in 41 42; do echo 0 >"}},
		{[]int{1, 2}, []string{"no worker is on another node", "none of its 3"}},
		{[]int{0, 1, 2, 3}, []string{"leave a CPU out"}},
	} {
		e := &examination{Router: spec.Router{CPUs: c.cpus}}
		e.judgePlacement("0-3", []string{"40", "41", "42"}, func(irq string) string { return affinity[irq] }, []int{0, 1, 2, 3, 4, 5, 6, 7})
		for _, want := range c.want {
			if !strings.Contains(e.findings.String(), want) {
				t.Errorf("workers on %v: missing %q in\n%s", c.cpus, want, e.findings)
			}
		}
	}
}
