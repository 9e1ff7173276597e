package aqm

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/text/suggest"
)

// Algorithm names a way to manage a queue; [Algorithms] lists them.
type Algorithm string

// The algorithms that are more than a built-in curve, and the default.
const (
	DropTail     Algorithm = "droptail"
	Custom       Algorithm = "custom"
	CoDelQueue   Algorithm = "codel"
	FQCoDelQueue Algorithm = "fq-codel"
	PIEQueue     Algorithm = "pie"
	CakeQueue    Algorithm = "cake"

	// Default manages a shaped queue whose algorithm is not given.
	Default Algorithm = "red-le"
)

// Info describes an algorithm to a user.
type Info struct {
	Name    Algorithm
	Summary string
	Source  string
	// Keys names the parameters that it takes besides those of every queue.
	Keys []string
}

// HasCurve reports whether the algorithm is a drop curve in RED's frame.
func (i Info) HasCurve() bool { return slices.Contains(i.Keys, "min_th") }

type algorithm struct {
	Info
	curve    curve
	upper    func(*Params) float64         // where forced drops start; max_th if nil
	steep    bool                          // all the rise is in the last packets before the upper end
	byLoad   bool                          // the curve reads position.load
	adapts   bool                          // max_p follows the average
	toLimit  bool                          // the curve's shape depends on limit
	build    func(Params) (Manager, error) // for all but the curves
	defaults func(*Params)
	check    func(*Params) error
}

func (a *algorithm) readsLimit(p *Params) bool {
	return a.toLimit || a.Name == Custom && strings.Contains(p.Curve, "limit")
}

// curveInfo describes a curve. Every curve accepts max_p, even one whose
// formula has none, so that one set of parameters can drive a comparison.
func curveInfo(name Algorithm, summary, source string, keys ...string) Info {
	return Info{name, summary, source, append([]string{"min_th", "max_th", "max_p", "weight", "spacing", "count", "grace", "drop_gap", "queue_share"}, keys...)}
}

func twiceMaxTh(p *Params) float64 { return 2 * p.MaxTh }
func atLimit(p *Params) float64    { return float64(p.Limit) }

func loadDefaults(p *Params) {
	p.C = cmp.Or(p.C, 2)
	p.LoadWindow = cmp.Or(p.LoadWindow, 100*time.Millisecond)
}

var registry = []algorithm{
	{Info: curveInfo("red-le", "linear, then exponential", "Hassan, RED-LE: A Revised Algorithm for Active Queue Management"), curve: redLE},
	{Info: curveInfo("tr-red", "quadratic, linear, then exponential", "Hassan et al., A Triplex Region - Random Early Detection (TR-RED) Algorithm"), curve: trRED},
	{Info: curveInfo("dl-red", "two straight lines", "Hassan et al., DL-RED: a RED-based algorithm for routers"), curve: dlRED, check: needWideThresholds},
	{Info: curveInfo("ref-red", "cubic, square root, then exponential", "Hassan et al., A Refined AQM Approach for Providing an Improved Performance"), curve: refRED},
	{Info: curveInfo("esared", "exponential, bent by the load", "Surajo et al., Exponential-Self-Adaptive Random Early Detection Scheme", "c", "load_window"), curve: esared, steep: true, byLoad: true, defaults: loadDefaults},
	{Info: Info{Name: DropTail, Summary: "drops only when full"}, build: func(Params) (Manager, error) { return decision.DropTail{}, nil }},
	{Info: curveInfo("red", "linear", "Floyd and Jacobson, 1993"), curve: red},
	{Info: curveInfo("gred", "linear, then a ramp to twice max_th", "Gentle RED, as given in the RED-LE paper"), curve: gentle(red), upper: twiceMaxTh},
	{Info: curveInfo("nlred", "quadratic", "as given in the TR-RED paper"), curve: nlred},
	{Info: curveInfo("tred", "cubic, linear, then cubic", "as given in the TR-RED and Ref-RED papers"), curve: tred},
	{Info: curveInfo("red-e", "exponential", "as given in the DL-RED paper"), curve: redE, steep: true},
	{Info: curveInfo("qered", "quadratic, then exponential", "as surveyed in the five papers"), curve: qered, check: needWideThresholds},
	{Info: curveInfo("sared", "a power of x, bent by the load", "inferred from the ESARED paper", "c", "load_window"), curve: sared, byLoad: true, defaults: loadDefaults},
	{Info: curveInfo("smred", "a power of x, then a root", "as surveyed in the five papers", "i"), curve: smred, defaults: func(p *Params) { p.I = cmp.Or(p.I, 2) }},
	{Info: curveInfo("mred", "quadratic in the average, then a ramp", "as surveyed in the five papers"), curve: gentle(mred), upper: twiceMaxTh},
	{Info: curveInfo("coco-red", "linear, then exponential up to limit", "as surveyed in the five papers"), curve: cocoRED, upper: atLimit, toLimit: true, check: needRoomAboveMaxTh},
	{Info: curveInfo("qred", "convex quadratic", "as surveyed in the five papers"), curve: qred, toLimit: true, check: needRoomAboveMaxTh},
	{Info: curveInfo("qred-concave", "concave quadratic", "as surveyed in the five papers"), curve: qredConcave, toLimit: true, check: needRoomAboveMaxTh},
	{Info: curveInfo("dsred", "two slopes", "from a public ns-3 port", "gamma"), curve: dsred, defaults: func(p *Params) { p.Gamma = cmp.Or(p.Gamma, 0.96) }},
	{Info: curveInfo("fxred", "a power, then linear, chosen by the load", "from a public ns-2 port", "c", "load_window"), curve: fxred, byLoad: true, defaults: loadDefaults},
	{Info: curveInfo("betared", "the incomplete beta function", "the five papers name only the family", "alpha", "beta"), curve: betaRED, defaults: func(p *Params) { p.Alpha, p.Beta = cmp.Or(p.Alpha, 2), cmp.Or(p.Beta, 2) }},
	{Info: curveInfo("ared", "gred with an adapting max_p", "Floyd, Gummadi and Shenker, 2001"), curve: gentle(red), upper: twiceMaxTh, adapts: true},
	// The curve here only marks the entry; formulaOf puts the user's in its place.
	{Info: curveInfo(Custom, "your expression or points", "", "curve", "points", "load_window"), curve: red, defaults: loadDefaults, check: checkCustom},
	{Info: Info{CoDelQueue, "drops on standing delay", "RFC 8289", []string{"target", "interval"}}, build: buildCoDel, defaults: codelDefaults, check: needTargetInsideInterval},
	{Info: Info{PIEQueue, "steers delay with a PI controller", "RFC 8033", []string{"target", "tupdate", "max_burst", "alpha", "beta"}}, build: buildPIE, defaults: pieDefaults},
	{Info: Info{FQCoDelQueue, "a fair queue per flow, each with CoDel", "RFC 8290", []string{"target", "interval", "flows", "quantum"}}, build: buildCoDel, defaults: fqCoDelDefaults, check: needTargetInsideInterval},
	{Info: Info{CakeQueue, "fair to hosts and flows, with COBALT and priority tins", "Linux's sch_cake", []string{"target", "interval", "flows", "quantum", "diffserv", "ack_filter"}}, build: buildCobalt, defaults: cakeDefaults, check: needTargetInsideInterval},
}

// NewManager compiles the algorithm that p describes.
func NewManager(p Params) (Manager, error) {
	p, err := p.Resolve()
	if err != nil {
		return nil, err
	}
	entry, err := find(string(p.Algorithm))
	if err != nil {
		return nil, err
	}
	if entry.curve != nil {
		return buildRED(p)
	}
	return entry.build(p)
}

// Algorithms lists every algorithm.
func Algorithms() []Info {
	infos := make([]Info, len(registry))
	for i, entry := range registry {
		infos[i] = entry.Info
		infos[i].Keys = slices.Clone(entry.Keys)
	}
	return infos
}

// Lookup finds an algorithm, whatever the case, dashes and underscores of its
// name. The error for an unknown name offers the nearest known one.
func Lookup(name string) (Info, error) {
	entry, err := find(name)
	if err != nil {
		return Info{}, err
	}
	info := entry.Info
	info.Keys = slices.Clone(info.Keys)
	return info, nil
}

func find(name string) (*algorithm, error) {
	wanted := suggest.Fold(name)
	var names []Algorithm
	for i := range registry {
		if suggest.Fold(string(registry[i].Name)) == wanted {
			return &registry[i], nil
		}
		names = append(names, registry[i].Name)
	}
	return nil, paramErrorf("aqm", "there is no algorithm %.64q; the nearest is %q, and `router curve` lists them all", name, suggest.Nearest(name, names))
}
