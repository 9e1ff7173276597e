package aqm

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"
)

const (
	maxExpression = 1000 // bytes
	maxPoints     = 4096
)

// variables is everything that an expression can reach.
type variables struct {
	X     float64 `expr:"x"`
	Avg   float64 `expr:"avg"`
	MinTh float64 `expr:"min_th"`
	MaxTh float64 `expr:"max_th"`
	MaxP  float64 `expr:"max_p"`
	Limit float64 `expr:"limit"`
	Load  float64 `expr:"load"`

	Exp   func(float64) float64          `expr:"exp"`
	Log   func(float64) float64          `expr:"log"`
	Sqrt  func(float64) float64          `expr:"sqrt"`
	Abs   func(float64) float64          `expr:"abs"`
	Floor func(float64) float64          `expr:"floor"`
	Ceil  func(float64) float64          `expr:"ceil"`
	Tanh  func(float64) float64          `expr:"tanh"`
	Pow   func(float64, float64) float64 `expr:"pow"`
	Min   func(float64, float64) float64 `expr:"min"`
	Max   func(float64, float64) float64 `expr:"max"`
}

const vocabulary = "a curve may use numbers, x, avg, min_th, max_th, max_p, limit, load, + - * / ^, " +
	"comparisons, and, or, not, a ? b : c, and exp, log, sqrt, abs, floor, ceil, tanh, pow, min, max"

var operators = strings.Fields("+ - * / ^ ** < <= > >= == != && || ! and or not")

// misreadings is the notation that the parser takes in another sense than
// arithmetic does. It leaves no trace in the tree, so it is sought in the text.
var misreadings = []struct {
	pattern *regexp.Regexp // its group is the notation
	advice  string
}{
	{regexp.MustCompile(`(//)`), "would start a comment; divide with a / b, or round down with floor(a / b)"},
	{regexp.MustCompile(`(/\*)`), "would start a comment; a curve holds only its formula"},
	{regexp.MustCompile(`(?:^|[^|])(\|)(?:[^|]|$)`), "would be a pipe; write abs(a), a or b, or a call such as sqrt(a)"},
	{regexp.MustCompile(`(\?\s*:)`), "has no value for the true case; write a ? b : c"},
	{regexp.MustCompile(`\b(0[xXoObB])`), "would start a number in another base; write decimals, and multiply with *"},
}

func checkNotation(text string) error {
	for _, m := range misreadings {
		at := m.pattern.FindStringSubmatchIndex(text)
		if at != nil {
			return paramErrorf("curve", "%q at column %d %s", text[at[2]:at[3]], at[2]+1, m.advice)
		}
	}
	return nil
}

// arithmetic walks a parsed expression and keeps the first node that is not
// plain arithmetic. With no collections or loops, the cost of an evaluation is
// bounded by the length of the text.
type arithmetic struct {
	foreign  ast.Node
	usesLoad bool
}

func (a *arithmetic) Visit(node *ast.Node) {
	allowed := true
	switch n := (*node).(type) {
	case *ast.IntegerNode, *ast.FloatNode, *ast.ConditionalNode, *ast.CallNode, *ast.BuiltinNode, *ast.UnaryNode:
	case *ast.IdentifierNode:
		a.usesLoad = a.usesLoad || n.Value == "load"
		allowed = !strings.HasPrefix(n.Value, "$")
	case *ast.BinaryNode:
		allowed = slices.Contains(operators, n.Operator)
	default:
		allowed = false
	}
	if !allowed && a.foreign == nil {
		a.foreign = *node
	}
}

// floats makes every literal a float, so that nothing wraps around.
type floats struct{}

func (floats) Visit(node *ast.Node) {
	if n, ok := (*node).(*ast.IntegerNode); ok {
		ast.Patch(node, &ast.FloatNode{Value: float64(n.Value)})
	}
}

// parseCurve compiles an expression and reports whether it reads the load.
// The curve that it returns is for one goroutine at a time.
func parseCurve(text string) (curve, bool, error) {
	if len(text) > maxExpression {
		return nil, false, paramErrorf("curve", "the expression has %d bytes and the limit is %d; shorten it, or give points", len(text), maxExpression)
	}
	if err := checkNotation(text); err != nil {
		return nil, false, err
	}
	tree, err := parser.Parse(text)
	if err != nil {
		return nil, false, expressionError(err)
	}
	var walk arithmetic
	if ast.Walk(&tree.Node, &walk); walk.foreign != nil {
		return nil, false, paramErrorf("curve", "%q at column %d is not arithmetic; %s", walk.foreign.String(), walk.foreign.Location().From+1, vocabulary)
	}
	program, err := expr.Compile(text, expr.Env(&variables{}), expr.DisableAllBuiltins(), expr.Patch(floats{}), expr.AsFloat64())
	if err != nil {
		return nil, false, expressionError(err)
	}
	var machine vm.VM
	env := &variables{
		Exp: math.Exp, Log: math.Log, Sqrt: math.Sqrt, Abs: math.Abs, Floor: math.Floor,
		Ceil: math.Ceil, Tanh: math.Tanh, Pow: math.Pow, Min: math.Min, Max: math.Max,
	}
	return func(c position) float64 {
		env.X, env.Avg, env.Load = c.x, c.avg, c.load
		env.MinTh, env.MaxTh, env.MaxP, env.Limit = c.MinTh, c.MaxTh, c.MaxP, float64(c.Limit)
		result, err := machine.Run(program, env)
		if p, ok := result.(float64); ok && err == nil {
			return p
		}
		return math.NaN()
	}, walk.usesLoad, nil
}

func expressionError(err error) error {
	reason := err.Error()
	if at := (*file.Error)(nil); errors.As(err, &at) {
		reason = fmt.Sprintf("%s at column %d", at.Message, at.From+1)
	}
	return paramErrorf("curve", "%s; %s", reason, vocabulary)
}

func pointsInPackets(points []Point) bool { return len(points) > 0 && points[len(points)-1].At > 1 }

// joinPoints is 0 before the first point and level after the last.
func joinPoints(points []Point) curve {
	inPackets := pointsInPackets(points)
	return func(c position) float64 {
		at := c.x
		if inPackets {
			at = c.avg
		}
		i, exact := slices.BinarySearchFunc(points, at, func(p Point, at float64) int { return cmp.Compare(p.At, at) })
		switch {
		case exact:
			return points[i].P
		case i == 0:
			return 0
		case i == len(points):
			return points[i-1].P
		}
		return ramp(at, points[i-1].At, points[i-1].P, points[i].At, points[i].P)
	}
}

func checkPoints(points []Point) error {
	if len(points) < 2 || len(points) > maxPoints {
		return paramErrorf("points", "a curve takes from 2 to %d points and this has %d; write them as [[0, 0], [0.5, 0.1], [1, 1]]", maxPoints, len(points))
	}
	for i, point := range points {
		switch {
		case !(point.P >= 0 && point.P <= 1):
			return paramErrorf("points", "point %d has probability %g; use a value from 0 to 1", i+1, point.P)
		case !(point.At >= 0 && point.At <= maxThreshold):
			return paramErrorf("points", "point %d is at %g; use x from 0 to 1, or packets up to %d", i+1, point.At, maxThreshold)
		case i > 0 && point.At < points[i-1].At:
			return paramErrorf("points", "point %d is at %g, before point %d at %g; list them from left to right", i+1, point.At, i, points[i-1].At)
		}
	}
	return nil
}

// checkCustom refuses a curve that cannot be read or that is NaN in any cell.
// One that reads the load is tried across a spread of loads.
func checkCustom(p *Params) error {
	if (p.Curve == "") == (len(p.Points) == 0) {
		return paramErrorf("curve", "custom takes exactly one of curve and points, such as curve = \"max_p * x^2\"")
	}
	f := formula{params: *p, upper: p.MaxTh}
	if err := f.useCustom(); err != nil {
		return err
	}
	loads := []float64{1}
	if f.byLoad {
		loads = append(loads, 0.001, 0.1, 0.5, 0.9, 1.1, 2, 10, 1000)
	}
	var scratch Table
	for _, load := range loads {
		if err := scratch.fill(&f, load); err != nil {
			return err
		}
	}
	return nil
}

func (f *formula) useCustom() (err error) {
	if f.params.Curve == "" {
		f.curve = joinPoints(slices.Clone(f.params.Points))
		return checkPoints(f.params.Points)
	}
	f.curve, f.byLoad, err = parseCurve(f.params.Curve)
	return err
}
