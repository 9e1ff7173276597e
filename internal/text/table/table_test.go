package table

import "testing"

func TestColumnsAlignByCharacter(t *testing.T) {
	const want = "NAME     RATE\nZoë      10\nlonger   5\n"
	if got := Render([][]string{{"NAME", "RATE"}, {"Zoë", "10"}, {"longer", "5"}}); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestANameCannotActOnTheTerminal(t *testing.T) {
	if got := Plain("Zoë\x1b[2J\t\n\u009b\u202e北"); got != "Zoë?[2J????北" {
		t.Errorf("%q", got)
	}
}
