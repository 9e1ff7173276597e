package trace

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func TestCountAndTimeFollowTheLines(t *testing.T) {
	lines := []int{0, 0, 3, 3, 3, 4, 900, 1000, 1000}
	trace, err := Parse("t", []byte("0\n0\n3\n3\n3\n4\n900\n1000\n1000"))
	if err != nil {
		t.Fatal(err)
	}
	var times []time.Duration
	for round := range 4 {
		for _, ms := range lines {
			times = append(times, time.Duration(1000*round+ms)*time.Millisecond)
			if got := trace.Time(int64(len(times))); got != times[len(times)-1] {
				t.Fatalf("opportunity %d comes at %v", len(times), got)
			}
		}
	}
	for at, want := -time.Millisecond, 0; at < 3500*time.Millisecond; at += 250 * time.Microsecond {
		for times[want] <= at {
			want++
		}
		if got := trace.Count(at); got != int64(want) {
			t.Fatalf("%d opportunities by %v, want %d", got, at, want)
		}
	}
	if trace.MeanRate() != 9*12000 {
		t.Errorf("the mean rate is %d", trace.MeanRate())
	}
}

func TestTracesAsPeopleSaveThem(t *testing.T) {
	clean, _ := Parse("clean", []byte("1\n1\n20\n"))
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("1\r\n1\r\n20\r\n")
	for _, text := range []string{wide, "\ufeff1\n1\n20", "1\r1\r20\r", "1.000e+00\n1E0\n2.000e+01\n", "\n 1 \n\n\t1\n20\n\n\n", "# caf\xe9\n1\n1 # twice\n20\n", "\"1\",\n1.0;\n,\n20\n"} {
		if got, err := Parse("t", []byte(text)); err != nil || !got.Equal(clean) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func TestBadTracesAreRefusedWithTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"1\n\n2.5\n": `t:3: "2.5" is not`, "1\n-2\n": "t:2:", "1,000\n": "t:1:", "1.000\n": "t:1:", "1.5e0\n": "t:1:", "0.1 12\n": "t:1:", "\x1b[2J": `t:1: "\x1b`,
		"1\n#N/A\n3\n": `t:2: "#N/A" is not`, "5\r\n4\r\n": "t:2: 4 follows 5", "1\n1700000000000\n": "t:2: 1700000000000 ms is over", "0\n0\n": "t:2: the trace ends at 0", "\n": "holds no times",
	} {
		if _, err := Parse("t", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
	huge := filepath.Join(t.TempDir(), "huge")
	if err := os.WriteFile(huge, nil, 0o600); err != nil || os.Truncate(huge, maxSize+1) != nil {
		t.Fatal("cannot make a large file: ", err)
	}
	for name, want := range map[string]string{huge: "over the limit of 128 MB", t.TempDir(): "a folder or a device", huge + "r": "no such file"} {
		if _, err := Read(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v, want %q", err, want)
		}
	}
}

func TestTheSyntheticTraceVariesAndHasAnOutage(t *testing.T) {
	trace, err := Read(Synthetic)
	if err != nil {
		t.Fatal(err)
	}
	least, most := int64(1<<62), int64(0)
	for at := time.Duration(0); at < 19*time.Second; at += time.Second {
		n := trace.Count(at+time.Second) - trace.Count(at)
		least, most = min(least, n), max(most, n)
	}
	t.Logf("%d to %d opportunities a second; mean %d bit/s", least, most, trace.MeanRate())
	if most < 2*least || trace.Count(20499*time.Millisecond) != trace.Count(20*time.Second) {
		t.Error("it is steady, or has no outage")
	}
}

func TestAPipeIsReadOnceAndAFileEachTime(t *testing.T) {
	pipe, file := filepath.Join(t.TempDir(), "pipe"), filepath.Join(t.TempDir(), "file")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	go os.WriteFile(pipe, []byte("1\n"), 0o600) //nolint:errcheck // the reader checks what came
	for lines, want := range map[string]int64{"2\n": 6e6, "3\n": 4e6} {
		if got, err := Read(pipe); err != nil || got.MeanRate() != 12e6 || !got.Piped() {
			t.Fatalf("from the pipe: %v, %v", got, err)
		}
		if err := os.WriteFile(file, []byte(lines), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := Read(file); err != nil || got.MeanRate() != want || got.Piped() {
			t.Fatalf("from the file: %v, %v", got, err)
		}
	}
}
