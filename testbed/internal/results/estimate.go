package results

import (
	"fmt"
	"math"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

// Estimate is a mean of repeats, or a weighted sum of such means, with its uncertainty.
type Estimate struct {
	Mean     float64
	variance float64 // of Mean
	// The degrees of freedom are variance²/Σ(vᵢ²/νᵢ) over the terms, by Welch and
	// Satterthwaite. This is that divisor.
	divisor float64
	single  bool // some term is one run, so there is no interval
}

func estimateOf(values []float64) Estimate {
	e, n := Estimate{Mean: stat.Mean(values, nil), single: len(values) < 2}, float64(len(values))
	if !e.single {
		e.variance = stat.Variance(values, nil) / n
		e.divisor = e.variance * e.variance / (n - 1)
	}
	return e
}

// plus returns e + weight × other, taking the two as independent.
func (e Estimate) plus(weight float64, other Estimate) Estimate {
	w2 := weight * weight
	return Estimate{e.Mean + weight*other.Mean, e.variance + w2*other.variance, e.divisor + w2*w2*other.divisor, e.single || other.single}
}

// Spread returns half of the 95% confidence interval, by Student's t.
func (e Estimate) Spread() (_ float64, ok bool) {
	if e.single || e.divisor == 0 {
		return 0, !e.single
	}
	return distuv.StudentsT{Sigma: 1, Nu: e.variance * e.variance / e.divisor}.Quantile(0.975) * math.Sqrt(e.variance), true
}

// positive tells whether the interval lies above zero, wholly not above it, or neither.
func (e Estimate) positive() Outcome {
	switch spread, ok := e.Spread(); {
	case ok && e.Mean-spread > 0:
		return Held
	case ok && e.Mean+spread <= 0:
		return Failed
	}
	return Undecided
}

// Show writes the mean times a scale, with its interval if it has one.
func (e Estimate) Show(scale float64, decimals int) string {
	if spread, ok := e.Spread(); ok {
		return fmt.Sprintf("%.*f ± %.*f", decimals, scale*e.Mean, decimals, scale*spread)
	}
	return fmt.Sprintf("%.*f", decimals, scale*e.Mean)
}
