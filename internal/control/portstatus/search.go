package portstatus

import (
	"bytes"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/weir-router/weir/internal/subscriber"
)

// search is what someone typed to find a circuit, in each form that it could have.
type search struct {
	text         []byte       // folded
	prefix       netip.Prefix // if it is a whole address or prefix
	addressStart bool
	macDigits    []byte // if it could be part of a MAC address
	parents      []bool // by a parent + 1: whether its name has the text

	scratch []byte // so that a look at every circuit allocates next to nothing
}

var (
	startOfAddress = regexp.MustCompile(`^(\d{1,3}\.[\d.]*|[\da-f]{1,4}:[\da-f:]*)$`)
	partOfMAC      = regexp.MustCompile(`^([\da-f]{2}([:-][\da-f]{1,2})+[:-]?|[\da-f]{4}(\.[\da-f]{1,4})+|[\da-f]{6,12})$`)
)

func newSearch(typed string, t *subscriber.Tree) *search {
	s := &search{text: appendFolded(nil, strings.TrimSpace(typed)), parents: make([]bool, len(t.Nodes)+1)}
	for i, n := range t.Nodes {
		s.parents[i+1] = s.in(n.Name)
	}
	var err error
	if s.prefix, err = netip.ParsePrefix(string(s.text)); err != nil {
		address, _ := netip.ParseAddr(string(s.text)) // one that is not valid overlaps nothing
		s.prefix = netip.PrefixFrom(address, address.BitLen())
	}
	// A whole address finds its holder, and not those whose addresses go on from it.
	s.addressStart = !s.prefix.IsValid() && startOfAddress.Match(s.text)
	if partOfMAC.Match(s.text) {
		s.macDigits = appendHexDigits(nil, string(s.text))
	}
	return s
}

func (s *search) matches(c *subscriber.Circuit) bool {
	return len(s.text) == 0 || s.parents[c.Parent+1] || s.in(c.ID) || s.in(c.Name) ||
		slices.ContainsFunc(c.Addresses, s.isAddress) || slices.ContainsFunc(c.Devices, s.isDevice)
}

func (s *search) in(name string) bool {
	s.scratch = appendFolded(s.scratch[:0], name)
	return bytes.Contains(s.scratch, s.text)
}

func (s *search) isAddress(p netip.Prefix) bool {
	if !s.addressStart {
		return s.prefix.Overlaps(p)
	}
	s.scratch = p.Addr().AppendTo(s.scratch[:0])
	return bytes.HasPrefix(s.scratch, s.text)
}

func (s *search) isDevice(d subscriber.Device) bool {
	if s.macDigits != nil {
		if s.scratch = appendHexDigits(s.scratch[:0], d.MAC); bytes.Contains(s.scratch, s.macDigits) {
			return true
		}
	}
	return s.in(d.Name)
}

func appendHexDigits(to []byte, text string) []byte {
	for _, b := range []byte(text) {
		if lower := b | 0x20; b >= '0' && b <= '9' || lower >= 'a' && lower <= 'f' {
			to = append(to, lower)
		}
	}
	return to
}

// plainLetters are what people type for letters that have no accent to leave off.
var plainLetters = map[rune]string{'ß': "ss", 'æ': "ae", 'œ': "oe", 'ø': "o", 'ł': "l", 'đ': "d", 'ð': "d", 'þ': "th", 'ı': "i", 'ς': "σ", '’': "'"}

// appendFolded appends text in lower case and without accents.
func appendFolded(to []byte, text string) []byte {
	if strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		text = norm.NFKD.String(text)
	}
	for _, r := range text {
		switch r = unicode.ToLower(r); {
		case r < utf8.RuneSelf:
			to = append(to, byte(r))
		case plainLetters[r] != "":
			to = append(to, plainLetters[r]...)
		case !unicode.Is(unicode.Mn, r):
			to = utf8.AppendRune(to, r)
		}
	}
	return to
}
