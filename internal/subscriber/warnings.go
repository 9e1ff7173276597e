package subscriber

import "fmt"

const (
	// faultsShown is how many faults of one kind a router's status names.
	faultsShown = 5
	// faultsKept is how many of them `router check` lists.
	faultsKept = 10_000
)

// warnings keeps the first few of each kind and counts the rest. A kind is a format.
type warnings struct {
	kinds []warningKind
}

type warningKind struct {
	format string
	texts  []string
	count  int
}

// add counts a warning, and asks for its text if fewer than keep of its kind came before.
func (w *warnings) add(format string, keep int, text func() string) {
	i := 0
	for i < len(w.kinds) && w.kinds[i].format != format {
		i++
	}
	if i == len(w.kinds) {
		w.kinds = append(w.kinds, warningKind{format: format})
	}
	k := &w.kinds[i]
	if k.count++; k.count <= keep {
		k.texts = append(k.texts, text())
	}
}

// list returns the warnings that are shown everywhere, and those that they only count.
func (w *warnings) list() (shown, further []string) {
	for _, k := range w.kinds {
		n := min(len(k.texts), faultsShown)
		shown, further = append(shown, k.texts[:n]...), append(further, k.texts[n:]...)
		if k.count > n {
			shown[len(shown)-1] += fmt.Sprintf(" (and %d more like it)", k.count-n)
		}
	}
	return shown, further
}

// warnf notes a habit of a file, which gives one warning however many lines have it.
func (f *file) warnf(line int, format string, args ...any) {
	f.notes.add(format, 1, func() string { return f.errorf(line, format, args...).Error() })
}

// faultf notes a fault that someone must mend on that very line.
func (f *file) faultf(line int, format string, args ...any) {
	f.notes.add(format, faultsKept, func() string { return f.errorf(line, format, args...).Error() })
}
