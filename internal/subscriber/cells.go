package subscriber

import (
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/text/width"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/units"
)

// familyOf returns the column in which an address or a prefix belongs, or noColumn for other text.
func familyOf(text string) column {
	if strings.Count(text, ".") < 3 && strings.Count(text, ":") < 2 { // spares the parser's error
		return noColumn
	}
	text, _, _ = strings.Cut(text, "/")
	address, err := netip.ParseAddr(text)
	switch {
	case err != nil:
		return noColumn
	case address.Is4():
		return ipv4
	}
	return ipv6
}

var exampleAddresses = map[column]string{ipv4: "192.0.2.7 or 192.0.2.0/24", ipv6: "2001:db8::7 or 2001:db8::/56"}

// appendPrefixes reads a list of hosts and prefixes from the column of one family.
func appendPrefixes(to []netip.Prefix, list string, family column) ([]netip.Prefix, error) {
	list = strings.ReplaceAll(strings.ReplaceAll(list, " /", "/"), "/ ", "/")
	for item := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || r == ';' || isPadding(r) }) {
		var p netip.Prefix // stays invalid after an error
		if strings.Contains(item, "/") {
			p, _ = netip.ParsePrefix(item)
		} else if address, _ := netip.ParseAddr(item); address.Zone() == "" {
			p = netip.PrefixFrom(address, address.BitLen())
		}
		switch {
		case !p.IsValid():
			return to, fmt.Errorf("%.50q is not an address; write one like %s", item, exampleAddresses[family])
		case p.Addr().Is4In6():
			return to, fmt.Errorf("%q stands for an IPv4 address; write it as one, under IPv4", item)
		case p.Addr().Is4() != (family == ipv4):
			return to, fmt.Errorf("%q is in the wrong column; move it under %v", item, familyOf(item))
		case p != p.Masked():
			return to, fmt.Errorf("%q could mean the host or its network; write %v or %v", item, p.Addr(), p.Masked())
		}
		to = append(to, p)
	}
	return to, nil
}

// parseSQM reads an algorithm for both directions, or down/up with either left out.
// It takes LibreQoS's words, and the names of Weir's own algorithms.
func parseSQM(text string) (algorithms [2]aqm.Algorithm, err error) {
	down, up, directional := strings.Cut(text, "/")
	if !directional {
		up = down
	}
	for direction, word := range [2]string{trim(down), trim(up)} {
		switch {
		case word == "":
		case strings.EqualFold(word, "none"):
			algorithms[direction] = aqm.DropTail
		default:
			algorithms[direction] = sqmWords()[fold(word)]
			if algorithms[direction] == "" {
				return algorithms, fmt.Errorf("%.40q is not an algorithm; use cake, fq_codel, none or one that `router curve` lists, or two as in cake/none", word)
			}
		}
	}
	return algorithms, nil
}

// sqmWords leaves out custom, which is nothing without the keys of a port.
// It is filled at its first use, so that it has the algorithms that a program registers.
var sqmWords = sync.OnceValue(func() map[string]aqm.Algorithm {
	words := map[string]aqm.Algorithm{}
	for _, info := range aqm.Algorithms() {
		if info.Name != aqm.Custom {
			words[fold(string(info.Name))] = info.Name
		}
	}
	return words
})

// isPlainNumber reports whether text is a number as a program writes it.
func isPlainNumber(text string) bool {
	_, ok := plainNumber(text)
	return ok
}

func plainNumber(text string) (float64, bool) {
	for _, b := range []byte(text) { // ParseFloat also takes NaN, Inf and hex
		if (b < '0' || b > '9') && strings.IndexByte(".eE+-", b) < 0 {
			return 0, false
		}
	}
	n, err := strconv.ParseFloat(text, 64)
	return n, err == nil
}

// mark is what stands before a number's decimals.
type mark int

const (
	noMark mark = iota
	pointMark
	commaMark
)

// megabits is a rate as it was written.
type megabits struct {
	rate aqm.Rate
	mark mark
	// doubtful is set where the mark could as well be one of thousands, as in 1,500.
	doubtful bool
	// plainThousands is set for a number from 1000 up that has no mark between its thousands.
	plainThousands bool
}

// grouped matches a number whose thousands are plainly marked: by spaces, or by one
// mark while the other starts the decimals.
var grouped = regexp.MustCompile(`^[1-9]\d{0,2}(?:(?:[ '’\x{202f}\x{2009}]\d{3})+(?:[.,]\d+)?|(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+)$`)

// parseMegabits reads a number of Mbit/s with either decimal mark, or a rate with its own unit.
func parseMegabits(text string) (m megabits, err error) {
	if !isPrintableASCII(text) {
		text = width.Narrow.String(text) // some keyboards give full-width digits
	}
	number := text
	n, ok := plainNumber(strings.Replace(number, ",", ".", 1))
	if !ok && len(text) < maxName && grouped.MatchString(text) {
		decimals := strings.LastIndexAny(text, ".,")
		if decimals < 0 {
			decimals = len(text)
		}
		number = fold(text[:decimals]) + text[decimals:]
		n, ok = plainNumber(strings.Replace(number, ",", ".", 1))
	}
	if !ok {
		m.rate, _, err = units.Rate(text[:min(len(text), maxName)])
		if err != nil {
			return m, fmt.Errorf("%.40q is not a rate; write a number of Mbit/s, such as 50 or 2.5", text)
		}
		return m, nil
	}
	m.rate = aqm.Rate(math.Round(max(min(n, 1e12), -1) * float64(aqm.Mbit))) // the caller checks the range
	m.plainThousands = n >= 1000 && number == text
	if i := strings.IndexAny(number, ".,"); i >= 0 {
		m.mark = pointMark
		if number[i] == ',' {
			m.mark = commaMark
		}
		m.doubtful = i >= 1 && i <= 3 && number[0] != '0' && len(number) == i+4 && !strings.ContainsAny(number, "eE")
	}
	return m, nil
}

// checkRange refuses a maximum that is too small to shape, or so large that its unit must be wrong.
func checkRange(text string, rate, most aqm.Rate) error {
	if rate < minRate || rate > most {
		return fmt.Errorf("%.40q is out of range; write a number of Mbit/s from %g to %d", text, float64(minRate)/float64(aqm.Mbit), most/aqm.Mbit)
	}
	return nil
}
