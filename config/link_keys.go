package config

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/weir-router/weir/internal/text/units"
	"github.com/weir-router/weir/spec"
)

var errRateAndTrace = errors.New("a trace takes the place of a rate; give one of the two")

func setRate(p *port, text string) (err error) {
	if p.Trace != nil {
		return errRateAndTrace
	}
	p.Rate, err = parseRate(text)
	return err
}

func showRate(p *port) (string, bool) { return literal(p.Rate.String()), p.Rate == 0 || p.Trace != nil }

func setTrace(p *port, text string) (err error) {
	if p.Rate != 0 {
		return errRateAndTrace
	}
	p.Trace, err = spec.ReadTrace(text)
	if err == nil {
		p.Rate = p.Trace.MeanRate()
	}
	return err
}

func showTrace(p *port) (string, bool) { return literal(p.Trace.String()), p.Trace == nil }

// shareField makes a key for a share of packets, which is shown as a percentage.
func shareField(name, help string, at func(*port) *float64) key[port] {
	k := field(name, help, parseShare, at)
	k.show = func(p *port) (string, bool) {
		return literal(strconv.FormatFloat(100**at(p), 'g', 12, 64) + "%"), *at(p) == 0
	}
	return k
}

// parseShare reads 1% or 0.01. netem takes a bare 1 for 1%, so that is refused.
func parseShare(text string) (float64, error) {
	share, err := units.Number(text)
	switch {
	case err != nil:
		return 0, fmt.Errorf("%.40q is not a share; write one like 1%% or 0.01", text)
	case share >= 1 && !strings.Contains(text, "%"):
		return 0, fmt.Errorf("%.40q has no unit; write a percentage with its sign, as in %g%%, or a fraction below 1", text, share)
	}
	return share, nil
}
