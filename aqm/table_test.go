package aqm

import (
	"flag"
	"math"
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	// The same cases on every run, unless -rapid.seed asks for others.
	if flag.Set("rapid.seed", "1") != nil || flag.Set("rapid.nofailfile", "true") != nil {
		os.Exit(2)
	}
	os.Exit(m.Run())
}

func TestEndsAndJoins(t *testing.T) {
	const p, knee = 0.1, 1 - 1/math.E // esared's and sared's ceiling at a load of 1
	// Thresholds 30 and 90, limit 250. Each row is an average, and the curve's
	// value just before it and at it.
	type pin [3]float64
	for name, pins := range map[Algorithm][]pin{
		"red-le":       {{60, p, p}, {75, math.Sqrt(p), math.Sqrt(p)}, {90, 1, 1}},
		"tr-red":       {{40, p / 12, p / 12}, {50, p / 3, p / 3}, {70, p, p}, {90, 1, 1}},
		"dl-red":       {{40, p / 2, p / 2}, {50, p, p}, {70, 0.55, 0.55}, {90, 1, 1}},
		"ref-red":      {{40, p / 24, p / 24}, {50, p / 3, p / 3}, {55, 2 * p / 3, 2 * p / 3}, {70, p, p}, {90, 1, 1}},
		"esared":       {{89, knee / math.E / math.E, knee / math.E / math.E}, {90, knee, 1}},
		"red":          {{60, p / 2, p / 2}, {90, p, 1}},
		"gred":         {{90, p, p}, {135, 0.55, 0.55}, {180, 1, 1}},
		"ared":         {{90, p, p}, {180, 1, 1}},
		"nlred":        {{60, 0.375 * p, 0.375 * p}, {90, 1.5 * p, 1}},
		"tred":         {{50, p / 3, p / 3}, {70, 2 * p / 3, 2 * p / 3}, {90, p, 1}},
		"red-e":        {{89, 1 / math.E, 1 / math.E}, {90, 1, 1}},
		"qered":        {{50, p / 4, p / 4}, {70, p, p}, {90, 1, 1}},
		"sared":        {{60, knee / 4, knee / 4}, {90, knee, 1}},
		"smred":        {{60, p / 4, p / math.Sqrt2}, {90, p, 1}},
		"mred":         {{60, 0.375 * p, 0.375 * p}, {90, p, p}, {180, 1, 1}},
		"coco-red":     {{90, p, p}, {170, math.Sqrt(p), math.Sqrt(p)}, {250, 1, 1}},
		"qred":         {{85, 1.0 / 16, 1.0 / 16}, {90, 9.0 / 121, 1}},
		"qred-concave": {{85, 7.0 / 16, 7.0 / 16}, {90, 57.0 / 121, 1}},
		"dsred":        {{60, 0.04, 0.04}, {90, 1, 1}},
		"fxred":        {{45, 0.125, 0.125}, {60, 0.5, 0.5}, {90, 1, 1}},
		"betared":      {{45, p * 5 / 32, p * 5 / 32}, {60, p / 2, p / 2}, {90, p, 1}},
	} {
		f, err := formulaOf(Params{Algorithm: name, Rate: Mbit, MinTh: 30, MaxTh: 90, Limit: 250})
		if err != nil {
			t.Fatal(err)
		}
		for _, pin := range append(pins, pin{30 + 1e-9, 0, 0}) {
			if before, at := exact(f, pin[0]-1e-10, 1), exact(f, pin[0]+1e-10, 1); math.Abs(before-pin[1]) > 1e-6 || math.Abs(at-pin[2]) > 1e-6 {
				t.Errorf("%s at %g goes from %g to %g, want %g to %g", name, pin[0], before, at, pin[1], pin[2])
			}
		}
	}
}

// exact is the formula in RED's frame.
func exact(f *formula, avg, load float64) float64 {
	switch {
	case avg < f.params.MinTh:
		return 0
	case avg >= f.upper:
		return 1
	}
	return f.at(avg, load)
}

func TestEveryTableHoldsToItsFormula(t *testing.T) {
	t.Parallel()
	for _, info := range Algorithms() {
		if !info.HasCurve() {
			continue
		}
		t.Run(string(info.Name), rapid.MakeCheck(func(t *rapid.T) {
			minTh := math.Pow(10, rapid.Float64Range(0, 5.6).Draw(t, "log min_th"))
			maxTh := min(minTh*rapid.Float64Range(2.01, 50).Draw(t, "ratio"), maxThreshold)
			load := rapid.SampledFrom([]float64{0, 0.05, 0.5, 1, 2, 30}).Draw(t, "load")
			p := Params{
				Algorithm: info.Name, Rate: Gbit, MinTh: minTh, MaxTh: maxTh, Limit: int(3 * maxTh), Curve: "max_p * sqrt(x) * load",
				MaxP: math.Pow(10, -rapid.Float64Range(0, 4).Draw(t, "-log max_p")),
			}
			table, err := Compile(p, load)
			if err != nil {
				t.Fatal(err)
			}
			f, _ := formulaOf(p)
			delta := (f.upper - minTh) / 2048
			if f.steep {
				delta = min(delta, 0.05)
			}
			for i := range 600 {
				avg := 1.1 * f.upper * float64(i) / 400
				if i >= 400 {
					avg = max(f.upper-0.1*float64(i-400)-0.013, 0)
				}
				// The curves never fall, so the ends of the interval bound it.
				low, high := exact(f, avg-delta, load), exact(f, avg+delta, load)
				if got := table.At(avg); got < min(low*0.99, low-1e-5) || got > max(high*1.01, high+1e-5) {
					t.Fatalf("at %g the table has %g, and the formula from %g to %g", avg, got, low, high)
				}
			}
		}))
	}
}

func TestCustomCurveGivesTheBuiltInsVerdicts(t *testing.T) {
	p := Params{Algorithm: "red-le", Rate: Gbit, MinTh: 30, MaxTh: 90, Limit: 250, Weight: 0.002, Seed: 9}
	builtIn, _ := pair(t, p)
	p.Algorithm, p.Curve = Custom, "x < 1/2 ? 2*max_p*x : max_p^(2*(1-x))"
	custom, _ := pair(t, p)
	early := 0
	for i := range 100_000 {
		b := Batch{Packets: 1 + i%MaxBatch, Queue: i / 50 % 100}
		want := builtIn.Decide(b)
		if got := custom.Decide(b); got != want {
			t.Fatalf("batch %d: %+v, and the built-in %+v", i, got, want)
		}
		early += want.Early.Count()
	}
	if early == 0 {
		t.Error("the trace never reached the curve")
	}
}

func TestPoints(t *testing.T) {
	for _, points := range [][]Point{{{0, 0}, {0.5, 0.1}, {1, 0.5}}, {{30, 0}, {60, 0.1}, {90, 0.5}}} {
		p := Params{Algorithm: Custom, Rate: Mbit, Points: points}
		if !pointsInPackets(points) {
			p.MinTh, p.MaxTh = 30, 90
		}
		table, err := Compile(p, 1)
		if err != nil {
			t.Fatal(err)
		}
		for avg, want := range map[float64]float64{29: 0, 45: 0.05, 75: 0.3, 90: 1} {
			if got := table.At(avg); !near(got, want, 0.002) {
				t.Errorf("%v at %g: %g, want %g", points, avg, got, want)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	custom := func(curve string) Params { return Params{Algorithm: Custom, Curve: curve} }
	for want, p := range map[string]Params{
		"min_th: 90 is not below max_th":   {MinTh: 90, MaxTh: 30},
		"needs max_th above twice min_th":  {Algorithm: "DL_RED", MinTh: 30, MaxTh: 60},
		"would never act":                  {MinTh: 30, Limit: 20},
		"runs up to limit":                 {Algorithm: "cocored", MinTh: 30, MaxTh: 90, Limit: 90},
		"weight: NaN is out of range":      {Weight: math.NaN()},
		"c: 1 is out of range":             {Algorithm: "esared", C: 1},
		`the nearest is "fq-codel"`:        {Algorithm: "fq-coddle"},
		`the nearest is "droptail"`:        {Algorithm: "taildrop"},
		`"//" at column 3`:                 custom("x // 2"),
		`"/*" at column 3`:                 custom("x /* 2 */ * 3"),
		`"|" at column 7`:                  custom("1 - x | sqrt()"),
		`"?:" at column 9`:                 custom("x > 0.5 ?: 0"),
		`"0x" at column 5`:                 custom("x * 0x1"),
		"exactly one of curve and points":  custom(""),
		"column 9":                         custom("max_p * * x"),
		"unknown name y at column 5":       custom("x + y"),
		"NaN at avg":                       custom("sqrt(0.5 - x)"),
		"load = 2":                         custom("sqrt(1.5 - load)"),
		`"1..1000000" at column`:           custom("len(1..1000000)"),
		`"$env" at column 1`:               custom("$env"),
		"is not arithmetic":                custom(`"a" + "b"`),
		"unknown name now":                 custom("now()"),
		"the limit is 1000":                custom(strings.Repeat("x+", 600) + "x"),
		"point 3 is at 0.2, before point":  {Algorithm: Custom, Points: []Point{{0, 0}, {0.5, 0.1}, {0.2, 1}}},
		"point 2 has probability 1.5; use": {Algorithm: Custom, Points: []Point{{0, 0}, {1, 1.5}}},
	} {
		p.Rate = Mbit
		if _, err := p.Resolve(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestFormulasAreReadAsArithmetic(t *testing.T) {
	for text, want := range map[string]float64{
		"1 + -x^2": 0.75, "x^2^3": 1.0 / 256, "2^-2*x": 0.125, "1/2*x": 0.25, "x/010": 0.05,
		"0.6 < x < 1 ? 1 : 0": 0, "x < 0.1 || x > 0.4 ? 1 : 0": 1,
	} {
		f, _, err := parseCurve(text)
		if err != nil {
			t.Fatal(err)
		}
		if got := f(position{Params: &Params{}, x: 0.5}); got != want {
			t.Errorf("%s at x = 0.5: %g, want %g", text, got, want)
		}
	}
}

func TestDefaultsSuitEveryRate(t *testing.T) {
	for _, info := range Algorithms() {
		for rate := Kbit; rate <= 400*Gbit; rate *= 20 {
			for _, limit := range []int{0, 20} {
				if p, err := (Params{Algorithm: info.Name, Rate: rate, Limit: limit, Curve: "x"}).Resolve(); err != nil || p.MaxTh >= float64(p.Limit) {
					t.Errorf("%s at %v: %v; max_th %g, limit %d", info.Name, rate, err, p.MaxTh, p.Limit)
				}
			}
		}
	}
}
