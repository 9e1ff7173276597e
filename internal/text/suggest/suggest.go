// Package suggest finds the word that a user most likely meant.
package suggest

import (
	"math"
	"strings"

	"github.com/agnivade/levenshtein"
	"golang.org/x/text/width"
)

// maxWord bounds the cost of a search. No choice is this long.
const maxWord = 64

var separators = strings.NewReplacer("-", "", "_", "", " ", "")

// synonyms maps the folded words of other tools to Weir's own.
var synonyms = map[string]string{
	"bandwidth": "rate", "bw": "rate", "speed": "rate", "latency": "delay", "qdisc": "aqm", "algorithm": "aqm",
	"buffer": "limit", "queue": "limit", "queuesize": "limit", "interface": "name", "dev": "name", "device": "name",
	"min": "minth", "max": "maxth", "probability": "maxp", "avpkt": "meanpacket",
	"fifo": "droptail", "pfifo": "droptail", "bfifo": "droptail", "none": "droptail",
	"start": "run", "show": "status", "validate": "check", "output": "out", "file": "config",
}

// Fold returns a word in lower case, without dashes, underscores and spaces.
func Fold(word string) string { return separators.Replace(strings.ToLower(word)) }

// Nearest returns the choice that is most like word, or "" if there are no
// choices. It compares folded words, and of equals it returns the first.
func Nearest[S ~string](word string, choices []S) S {
	word = Fold(width.Narrow.String(word[:min(len(word), maxWord)])) // some keyboards give full-width letters
	var nearest S
	least := math.MaxInt
	for _, choice := range choices {
		cost := distance(word, Fold(string(choice)))
		if synonyms[word] == Fold(string(choice)) {
			cost = min(cost, 1)
		}
		if cost < least {
			nearest, least = choice, cost
		}
	}
	return nearest
}

// distance is the edit distance in half edits, with allowance for the mistakes
// that are one slip to a person and many edits to Levenshtein.
func distance(word, choice string) int {
	if word == choice {
		return 0
	}
	if word == "" || choice == "" {
		return 2 * (len(word) + len(choice))
	}
	cost := 2 * levenshtein.ComputeDistance(word, choice)
	// Two parts changed places: "taildrop" for "droptail".
	if len(word) == len(choice) && strings.Contains(word+word, choice) {
		cost = min(cost, 2)
	}
	// One is the start of the other: "min_threshold" for "min_th".
	if min(len(word), len(choice)) >= 4 && (strings.HasPrefix(word, choice) || strings.HasPrefix(choice, word)) {
		cost = min(cost, 4)
	}
	// People seldom get the first letter wrong.
	if word[0] != choice[0] {
		cost++
	}
	return cost
}
