// Package chart draws line and scatter charts, for terminals and for files.
package chart

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"path/filepath"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/weir-router/weir/internal/text/atomicfile"
)

// Point is a point of a series. Spread and SpreadX, if not 0, are drawn as error bars.
type Point struct{ X, Y, Spread, SpreadX float64 }

// Series is a run of points. One with no name is not in the legend.
type Series struct {
	Name   string
	Points []Point
	// Style picks the colour and the symbol. Series of one subject share it.
	Style                 int
	Symbols, NoLine, Thin bool
	// Faint draws a dashed line and hollow symbols, for a reference.
	Faint bool
}

// Chart is some series on two axes.
type Chart struct {
	Title, X, Y string
	Series      []Series
	// Fit lets the axes start away from zero.
	Fit bool
	// LogX spaces x by ratios, if every x is above 0.
	LogX bool
	// Categories, if there are any, name the places 0, 1 and so on along x.
	Categories []string
}

// palette is Okabe and Ito's, which readers with colour blindness can tell apart.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255},
}

var (
	solid  = []draw.GlyphDrawer{draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.CrossGlyph{}}
	hollow = []draw.GlyphDrawer{draw.RingGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{}, draw.PlusGlyph{}}
)

// points is a series as the plotting library reads it.
type points []Point

func (p points) Len() int                        { return len(p) }
func (p points) XY(i int) (float64, float64)     { return p[i].X, p[i].Y }
func (p points) YError(i int) (float64, float64) { return p[i].Spread, p[i].Spread }

// XError keeps a bar on the same side of 0 as its point, where a logarithmic axis can show it.
func (p points) XError(i int) (float64, float64) {
	return min(p[i].SpreadX, 0.9*math.Abs(p[i].X)), p[i].SpreadX
}

func (s Series) addTo(p *plot.Plot, legend *plot.Legend) error {
	line, symbols, err := plotter.NewLinePoints(points(s.Points))
	if err != nil {
		return fmt.Errorf("drawing %s: %w", s.Name, err)
	}
	ink := palette[s.Style%len(palette)]
	line.Color, line.Width, line.Dashes = ink, vg.Points(1.3), plotutil.Dashes(s.Style/len(palette))
	symbols.Color, symbols.Shape, symbols.Radius = ink, solid[s.Style%len(solid)], vg.Points(3)
	if s.Thin {
		line.Width = vg.Points(0.5)
	}
	if s.Faint {
		line.Width, line.Dashes, symbols.Shape = vg.Points(0.7), plotutil.Dashes(2), hollow[s.Style%len(hollow)]
	}
	var thumbnails []plot.Thumbnailer
	if !s.NoLine {
		p.Add(line)
		thumbnails = append(thumbnails, line)
	}
	if s.Symbols {
		p.Add(symbols)
		thumbnails = append(thumbnails, symbols)
	}
	if slices.ContainsFunc(s.Points, func(p Point) bool { return p.Spread > 0 }) {
		bars, err := plotter.NewYErrorBars(points(s.Points))
		if err != nil {
			return fmt.Errorf("drawing %s: %w", s.Name, err)
		}
		bars.Color = ink
		p.Add(bars)
	}
	if slices.ContainsFunc(s.Points, func(p Point) bool { return p.SpreadX > 0 }) {
		bars, err := plotter.NewXErrorBars(points(s.Points))
		if err != nil {
			return fmt.Errorf("drawing %s: %w", s.Name, err)
		}
		bars.Color = ink
		p.Add(bars)
	}
	if s.Name != "" {
		legend.Add(s.Name, thumbnails...)
	}
	return nil
}

// Render draws the chart as "svg", "png" or "pdf", with its legend beside it.
func (c Chart) Render(format string) ([]byte, error) {
	p, legend, grid := plot.New(), plot.NewLegend(), plotter.NewGrid()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = c.Title, c.X, c.Y
	p.X.Tick.Marker, p.Y.Tick.Marker = roundTicks{}, roundTicks{}
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{225}, color.Gray{225}
	p.Add(grid)
	legend.Padding = vg.Points(2)
	legend.Top, legend.Left, legend.TextStyle.Font.Size = true, true, vg.Points(10)
	for _, s := range c.Series {
		if err := s.addTo(p, &legend); err != nil {
			return nil, err
		}
	}
	if !c.Fit {
		p.X.Min, p.Y.Min = min(p.X.Min, 0), min(p.Y.Min, 0)
	}
	if c.Categories != nil {
		p.NominalX(c.Categories...)
		p.X.Min, p.X.Max = -0.3, float64(len(c.Categories))-0.7
	} else if c.LogX && p.X.Min > 0 && p.X.Max > 5*p.X.Min {
		p.X.Scale, p.X.Tick.Marker = plot.LogScale{}, ratioTicks{}
	}
	const width, margin = 11 * vg.Centimeter, 3 * vg.Millimeter
	size := legend.Rectangle(draw.Canvas{}).Size()
	// A viewer that lacks the font draws the legend in a wider one.
	side, height := 1.25*size.X+2*margin, max(8*vg.Centimeter, size.Y+1.5*vg.Centimeter)
	canvas, err := draw.NewFormattedCanvas(width+side, height, format)
	if err != nil {
		return nil, err
	}
	whole := draw.New(canvas)
	whole.SetColor(color.White)
	whole.Fill(whole.Path())
	p.Draw(draw.Crop(whole, margin/2, -side, margin/2, -margin/2))
	legend.Draw(draw.Crop(whole, width+margin, 0, 0, -2*margin))
	var out bytes.Buffer
	_, err = canvas.WriteTo(&out)
	return out.Bytes(), err
}

// roundTicks puts labels at 1, 2 or 5 times a power of ten.
type roundTicks struct{}

func (roundTicks) Ticks(low, high float64) (ticks []plot.Tick) {
	step := math.Pow10(int(math.Floor(math.Log10((high - low) / 7))))
	for _, factor := range []float64{2, 2.5, 2} {
		if (high-low)/step > 7 {
			step *= factor
		}
	}
	for i := math.Ceil(low/step - 1e-9); i*step <= high+step*1e-9 && len(ticks) < 20; i++ {
		ticks = append(ticks, plot.Tick{Value: i * step, Label: fmt.Sprintf("%.7g", i*step+0)})
	}
	return ticks
}

// ratioTicks puts labels at each 1, 2 and 5 times a power of ten.
type ratioTicks struct{}

func (ratioTicks) Ticks(low, high float64) (ticks []plot.Tick) {
	for decade := math.Pow10(int(math.Floor(math.Log10(low)))); decade <= high; decade *= 10 {
		for _, v := range []float64{decade, 2 * decade, 5 * decade} {
			if v >= low && v <= high {
				ticks = append(ticks, plot.Tick{Value: v, Label: fmt.Sprintf("%.7g", v)})
			}
		}
	}
	return ticks
}

// FormatOf returns the format that a file's name asks for.
func FormatOf(path string) (string, error) {
	format := strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))
	if !slices.Contains([]string{"svg", "png", "pdf"}, format) {
		return "", fmt.Errorf("%s: the name must end in .svg, .png or .pdf", path)
	}
	return format, nil
}

// Save draws the chart in a file, in the format that its name asks for.
func (c Chart) Save(path string) error {
	format, err := FormatOf(path)
	if err != nil {
		return err
	}
	image, err := c.Render(format)
	if err != nil {
		return err
	}
	return atomicfile.WriteBytes(path, image)
}
