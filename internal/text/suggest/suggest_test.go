package suggest

import (
	"strings"
	"testing"
)

func TestNearest(t *testing.T) {
	choices := strings.Fields("red-le tr-red droptail red tred codel fq-codel rate delay limit min_th max_th mean_packet interval")
	for word, want := range map[string]string{
		"RED_LE":                    "red-le",
		"limt":                      "limit",
		"rat":                       "rate",
		"taildrop":                  "droptail",
		"Tail-Drop":                 "droptail",
		"codel_fq":                  "fq-codel",
		"th_min":                    "min_th",
		"min_threshold":             "min_th",
		"Bandwidth":                 "rate",
		"pfifo":                     "droptail",
		"ｌｉｍｉｔ":                     "limit",
		"drop":                      "droptail",
		"":                          "red",
		strings.Repeat("codel", 99): "codel",
	} {
		if got := Nearest(word, choices); got != want {
			t.Errorf("%.20q: got %q, want %q", word, got, want)
		}
	}
}
