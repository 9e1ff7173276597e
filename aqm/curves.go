package aqm

import (
	"math"

	"gonum.org/v1/gonum/mathext"
)

// position is where a curve is evaluated. Curves are called only from min_th up
// to their upper end, and what they return is clamped to 0..1.
type position struct {
	*Params
	avg  float64
	x    float64 // 0 at min_th, 1 at max_th
	load float64 // offered bits over the link's capacity
}

type curve func(position) float64

// ramp is the straight line through (x0, y0) and (x1, y1).
func ramp(x, x0, y0, x1, y1 float64) float64 { return y0 + (y1-y0)*(x-x0)/(x1-x0) }

// climb rises exponentially from max_p at x0 to 1 at x1.
func (c position) climb(x, x0, x1 float64) float64 { return math.Pow(c.MaxP, (x1-x)/(x1-x0)) }

// exponential is (e^avg - e^min) / (e^max - e^min), divided through by e^max
// so that no term overflows.
func (c position) exponential() float64 {
	return math.Exp(c.avg-c.MaxTh) * math.Expm1(c.MinTh-c.avg) / math.Expm1(c.MinTh-c.MaxTh)
}

// selfAdaptive bends base by the load: (1 - e^-load) * base^(c^(1/load)).
func (c position) selfAdaptive(base float64) float64 {
	return -math.Expm1(-c.load) * math.Pow(base, math.Pow(c.C, 1/c.load))
}

// gentle continues a curve from (max_th, max_p) to (2 max_th, 1).
func gentle(below curve) curve {
	return func(c position) float64 {
		if c.avg < c.MaxTh {
			return below(c)
		}
		return ramp(c.avg, c.MaxTh, c.MaxP, 2*c.MaxTh, 1)
	}
}

func red(c position) float64    { return c.MaxP * c.x }
func nlred(c position) float64  { return 1.5 * c.MaxP * c.x * c.x }
func redE(c position) float64   { return c.exponential() }
func esared(c position) float64 { return c.selfAdaptive(c.exponential()) }
func sared(c position) float64  { return c.selfAdaptive(c.x) }

func redLE(c position) float64 {
	if c.x < 0.5 {
		return 2 * c.MaxP * c.x
	}
	return c.climb(c.x, 0.5, 1)
}

func trRED(c position) float64 {
	switch {
	case c.x < 1.0/3:
		return 3 * c.MaxP * c.x * c.x
	case c.x < 2.0/3:
		return c.MaxP * (2*c.x - 1.0/3)
	}
	return c.climb(c.x, 2.0/3, 1)
}

func dlRED(c position) float64 {
	knee := 2*(c.MaxTh+c.MinTh)/3 - c.MinTh
	if c.avg < knee {
		return ramp(c.avg, c.MinTh, 0, knee, c.MaxP)
	}
	return ramp(c.avg, knee, c.MaxP, c.MaxTh, 1)
}

func refRED(c position) float64 {
	switch {
	case c.x < 1.0/3:
		return 9 * c.MaxP * c.x * c.x * c.x
	case c.x < 2.0/3:
		return c.MaxP / 3 * (1 + 2*math.Sqrt(max(3*c.x-1, 0)))
	}
	return c.climb(c.x, 2.0/3, 1)
}

func tred(c position) float64 {
	switch {
	case c.x < 1.0/3:
		return 9 * c.MaxP * c.x * c.x * c.x
	case c.x < 2.0/3:
		return c.MaxP * c.x
	}
	return c.MaxP * (1 + 9*(c.x-1)*(c.x-1)*(c.x-1))
}

func qered(c position) float64 {
	knee := c.MinTh + (c.MinTh+c.MaxTh)/3
	if c.avg < knee {
		return c.MaxP * math.Pow(ramp(c.avg, c.MinTh, 0, knee, 1), 2)
	}
	return c.climb(c.avg, knee, c.MaxTh)
}

func smred(c position) float64 {
	if c.x < 0.5 {
		return c.MaxP * math.Pow(c.x, c.I)
	}
	return c.MaxP * math.Pow(c.x, 1/c.I)
}

func mred(c position) float64 {
	return ramp(c.avg*c.avg, c.MinTh*c.MinTh, 0, c.MaxTh*c.MaxTh, c.MaxP)
}

func cocoRED(c position) float64 {
	if c.avg < c.MaxTh {
		return red(c)
	}
	return c.climb(c.avg, c.MaxTh, float64(c.Limit))
}

func qred(c position) float64 {
	return math.Pow(ramp(c.avg, c.MinTh, 0, float64(c.Limit), 1), 2)
}

func qredConcave(c position) float64 {
	return 1 - math.Pow(ramp(c.avg, c.MinTh, 1, float64(c.Limit), 0), 2)
}

func dsred(c position) float64 {
	if c.x < 0.5 {
		return ramp(c.x, 0, 0, 0.5, 1-c.Gamma)
	}
	return ramp(c.x, 0.5, 1-c.Gamma, 1, 1)
}

func fxred(c position) float64 {
	gamma := 1.0
	if c.load < 0.99 {
		gamma = 0.15
	} else if c.load > 1.01 {
		gamma = c.C
	}
	knee := 1 - math.Pow(c.C, -gamma)
	if c.x < 0.5 {
		return knee * math.Pow(2*c.x, math.Floor(math.Pow(c.C, 1/gamma)))
	}
	return ramp(c.x, 0.5, knee, 1, 1)
}

func betaRED(c position) float64 {
	return c.MaxP * mathext.RegIncBeta(c.Alpha, c.Beta, min(c.x, 1))
}
