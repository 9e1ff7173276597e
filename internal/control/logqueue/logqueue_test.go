package logqueue

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/rs/zerolog"
)

func TestEachLineIsWrittenInOrderOrCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lines, length = 1000, 1000
		from, to := io.Pipe()
		q := New(to)
		for i := range lines {
			_, _ = fmt.Fprintf(q, "%*d\n", length-1, i)
		}
		q.Flush() // gives up, since nothing reads
		kept := lines - int(q.Dropped())
		if kept < capacity/length || kept > capacity/length+2 {
			t.Fatalf("%d lines were kept", kept)
		}
		last := -1
		for range kept - 10 {
			var number int
			if _, err := fmt.Fscanln(from, &number); err != nil || number <= last {
				t.Fatalf("line %d came after %d (%v)", number, last, err)
			}
			last = number
		}
		from.Close()
		if q.Flush(); int(q.Dropped()) != lines-kept+10 {
			t.Errorf("%d lines were read and %d dropped, of %d", kept-10, q.Dropped(), lines)
		}
	})
}

func TestEventsReachALoggerUnchanged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var direct, queued bytes.Buffer
		logger := func(out io.Writer) zerolog.Logger {
			return zerolog.New(out).Level(zerolog.WarnLevel).With().Str("site", "north").Logger()
		}
		front, q := Before(logger(&queued))
		for _, log := range []zerolog.Logger{logger(&direct), front} {
			log.Info().Msg("below the level")
			log.Warn().Uint64("z", 1<<63+1).Strs("a", []string{"<é>", "\n"}).Err(errors.New(`"x"`)).Msg("a\tb")
			log.Error().Send()
		}
		if q.Flush(); queued.String() != direct.String() || strings.Count(direct.String(), "\n") != 2 {
			t.Errorf("got\n%swant\n%s", &queued, &direct)
		}
	})
}
