package sim

import (
	"fmt"
	"html"
	"math"
	"strconv"
	"strings"
)

// Chart is one plot whose axes start at zero.
type Chart struct {
	Title, XLabel, YLabel string
	Series                []Series
	// Ceiling, if above zero, is drawn as a dashed level.
	Ceiling float64
}

// Series is a line or, with one point, a mark. Those of one name look alike in every chart.
type Series struct {
	Name   string
	Points [][2]float64
	Dashed bool
}

const (
	chartWidth, chartHeight = 420, 320
	plotLeft, plotRight     = 62, 400
	plotTop, plotBottom     = 36, 270
	legendRow               = 20
)

// SVG draws charts side by side, above one legend.
func SVG(charts ...Chart) string {
	var body strings.Builder
	styles, names := make(map[string]int), []string(nil)
	for i, c := range charts {
		for _, s := range c.Series {
			if _, ok := styles[s.Name]; !ok && !s.Dashed {
				styles[s.Name], names = len(names), append(names, s.Name)
			}
		}
		fmt.Fprintf(&body, "<g transform=\"translate(%d)\">\n", i*chartWidth)
		c.draw(&body, styles)
		body.WriteString("</g>\n")
	}
	width := chartWidth * len(charts)
	x, y := plotLeft, chartHeight+legendRow/2
	for style, name := range names {
		const markWidth, letterWidth = 40, 7
		room := markWidth + letterWidth*len(name)
		if x > plotLeft && x+room > width {
			x, y = plotLeft, y+legendRow
		}
		drawMark(&body, style, float64(x), float64(y-4), name)
		drawText(&body, float64(x+12), float64(y), `text-anchor="start"`, name)
		x += room
	}
	const page = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" role="img" ` +
		`font-family="sans-serif" font-size="12" text-anchor="middle">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`
	return fmt.Sprintf(page, width, y+legendRow, &body)
}

func (c Chart) draw(b *strings.Builder, styles map[string]int) {
	right, top := 0.0, c.Ceiling
	for _, s := range c.Series {
		for _, p := range s.Points {
			right, top = max(right, p[0]), max(top, p[1])
		}
	}
	xStep, xTicks := ticks(right)
	yStep, yTicks := ticks(top)
	x := func(v float64) float64 { return plotLeft + v/xStep/float64(xTicks)*(plotRight-plotLeft) }
	y := func(v float64) float64 { return plotBottom - v/yStep/float64(yTicks)*(plotBottom-plotTop) }
	level := func(v float64, style string) {
		fmt.Fprintf(b, "<path d=\"M%d %.1fH%d\" %s/>\n", plotLeft, y(v), plotRight, style)
	}
	for i := range yTicks + 1 {
		v := float64(i) * yStep
		level(v, `stroke="#ddd"`)
		drawText(b, plotLeft-6, y(v)+4, `text-anchor="end"`, tickLabel(v))
	}
	for i := range xTicks + 1 {
		drawText(b, x(float64(i)*xStep), plotBottom+16, "", tickLabel(float64(i)*xStep))
	}
	drawText(b, (plotLeft+plotRight)/2, 20, `font-weight="bold"`, c.Title)
	drawText(b, (plotLeft+plotRight)/2, plotBottom+36, "", c.XLabel)
	drawText(b, -(plotTop+plotBottom)/2, 16, `transform="rotate(-90)"`, c.YLabel)
	const dashed = `stroke="#555" stroke-dasharray="4 3"`
	if c.Ceiling > 0 {
		level(c.Ceiling, dashed)
	}
	for _, s := range c.Series {
		if len(s.Points) > 1 {
			stroke := dashed
			if !s.Dashed {
				stroke = `stroke-width="2" stroke="` + colour(styles[s.Name]) + `"`
			}
			fmt.Fprintf(b, `<polyline fill="none" %s points="`, stroke)
			for _, p := range s.Points {
				fmt.Fprintf(b, "%.1f,%.1f ", x(p[0]), y(p[1]))
			}
			b.WriteString("\"/>\n")
		}
		if last := len(s.Points) - 1; last >= 0 && !s.Dashed {
			drawMark(b, styles[s.Name], x(s.Points[last][0]), y(s.Points[last][1]), s.Name)
		}
	}
}

func drawText(b *strings.Builder, x, y float64, attributes, text string) {
	fmt.Fprintf(b, "<text x=\"%.1f\" y=\"%.1f\" %s>%s</text>\n", x, y, attributes, html.EscapeString(text))
}

// drawMark varies the shape with the colour, for readers who cannot tell colours apart.
func drawMark(b *strings.Builder, style int, x, y float64, name string) {
	shapes := [...]string{
		"m-5 0a5 5 0 1 0 10 0a5 5 0 1 0 -10 0", // circle
		"m-4.5 -4.5h9v9h-9z",                   // square
		"m0 -6l6 10h-12z",                      // triangle
		"m0 -6l6 6l-6 6l-6 -6z",                // diamond
		"m0 6l6 -10h-12z",                      // triangle on its point
		"m-2 -6h4v4h4v4h-4v4h-4v-4h-4v-4h4z",   // cross
		"m-5 -5h10l-10 10h10z",                 // hourglass
	}
	fmt.Fprintf(b, "<path d=\"M%.1f %.1f%s\" fill=\"%s\"><title>%s</title></path>\n",
		x, y, shapes[style%len(shapes)], colour(style), html.EscapeString(name))
}

func colour(style int) string {
	colours := [...]string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#888888"}
	return colours[style%len(colours)]
}

// ticks returns a round step, and how many of them (at most six) reach highest.
func ticks(highest float64) (step float64, count int) {
	if highest <= 0 {
		return 1, 1
	}
	unit := math.Pow(10, math.Floor(math.Log10(highest))-1)
	for _, multiple := range []float64{2, 5, 10, 20} {
		step = multiple * unit
		if highest <= 6*step {
			break
		}
	}
	return step, int(math.Ceil(highest / step))
}

func tickLabel(v float64) string {
	if v >= 1e3 {
		return strconv.FormatFloat(v/1e3, 'f', -1, 32) + "k"
	}
	return strconv.FormatFloat(v, 'f', -1, 32)
}
