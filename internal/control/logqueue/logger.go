package logqueue

import (
	"bytes"
	"encoding/json"

	"github.com/rs/zerolog"
)

// Before returns a logger whose events reach log through a queue. They get
// log's own fields, and meet its level and hooks, when they leave the queue.
func Before(log zerolog.Logger) (zerolog.Logger, *Queue) {
	q := New(relay{log})
	return zerolog.New(q), q
}

// relay turns a line of JSON back into an event, since a logger does not give up its writer.
type relay struct{ to zerolog.Logger }

func (r relay) Write(line []byte) (int, error) {
	type field struct {
		key   string
		value json.RawMessage
	}
	var fields []field // in their order, which a map would lose
	level, message := zerolog.NoLevel, ""
	decoder := json.NewDecoder(bytes.NewReader(line))
	_, err := decoder.Token() // the opening brace
	for err == nil && decoder.More() {
		var token json.Token
		if token, err = decoder.Token(); err != nil {
			break
		}
		switch key, _ := token.(string); key {
		case zerolog.LevelFieldName:
			err = decoder.Decode(&level)
		case zerolog.MessageFieldName:
			err = decoder.Decode(&message)
		default:
			fields = append(fields, field{key: key})
			err = decoder.Decode(&fields[len(fields)-1].value)
		}
	}
	if err != nil {
		return 0, err
	}
	event := r.to.WithLevel(level)
	for _, f := range fields {
		event = event.RawJSON(f.key, f.value)
	}
	event.Msg(message)
	return len(line), nil
}
