package sim

import (
	"fmt"
	"html"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/base/units"
)

// Labelled is a result with a name that tells it from the others of a comparison.
type Labelled struct {
	Label string `json:"label"`
	Result
}

// Table compares results: a row of headings, then a row for each.
func Table(results []Labelled) [][]string {
	rows := [][]string{{
		"RUN", "WANTED", "POSSIBLE", "DELIVERED", "OF POSSIBLE",
		"TRANSFERS", "MEDIAN LATENCY", "CONTROL", "PEAK BUFFER", "EVICTED",
	}}
	for _, r := range results {
		share, latency := "-", "-"
		if r.Possible > 0 {
			share = fmt.Sprintf("%.1f%%", 100*float64(r.Delivered)/float64(r.Possible))
		}
		if r.Delivered > 0 {
			latency = units.FormatDuration(time.Duration(r.MedianLatencyS * float64(time.Second)))
		}
		rows = append(rows, []string{
			r.Label, strconv.Itoa(r.Wanted), strconv.Itoa(r.Possible), strconv.Itoa(r.Delivered), share,
			strconv.Itoa(r.Transfers), latency, units.FormatSize(r.ControlBytes),
			units.FormatSize(r.PeakBufferBytes), strconv.Itoa(r.Evicted),
		})
	}
	return rows
}

// Report is a self-contained web page that compares results, under a line that says what was run.
func Report(description string, results []Labelled) string {
	var page strings.Builder
	fmt.Fprintf(&page, `<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>JIMS simulation</title>
<style>
body { font-family: sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem; color: #111; background: #fff }
div { overflow-x: auto }
table { border-collapse: collapse; width: 100%% }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
th { font-size: .75rem }
tr > :first-child { text-align: left }
</style>
<h1>JIMS simulation</h1>
<p>%s</p>
%s<p>Dashed lines show what is possible with unlimited bandwidth and storage.</p>
<div><table>
`, html.EscapeString(description), SVG(overTime(results), againstTransfers(results)))
	cell := "th"
	for _, row := range Table(results) {
		page.WriteString("<tr>")
		for _, text := range row {
			fmt.Fprintf(&page, "<%s>%s</%[1]s>", cell, html.EscapeString(text))
		}
		page.WriteString("</tr>\n")
		cell = "td"
	}
	return page.String() + "</table></div>\n</html>\n"
}

func overTime(results []Labelled) Chart {
	end := time.Second
	for _, r := range results {
		for _, times := range [][]time.Duration{r.DeliveryTimes, r.PossibleTimes} {
			if len(times) > 0 {
				end = max(end, times[len(times)-1])
			}
		}
	}
	curve := func(times []time.Duration) (points [][2]float64) {
		const steps = 300
		for i := range time.Duration(steps + 1) {
			at := end - end/steps*(steps-i)
			count, _ := slices.BinarySearch(times, at+1)
			points = append(points, [2]float64{at.Hours(), float64(count)})
		}
		return points
	}
	c := Chart{Title: "Delivery over time", XLabel: "hours", YLabel: "delivered"}
	for i, r := range results {
		if i == 0 || !slices.Equal(r.PossibleTimes, results[i-1].PossibleTimes) {
			c.Series = append(c.Series, Series{Points: curve(r.PossibleTimes), Dashed: true})
		}
		c.Series = append(c.Series, Series{Name: r.Label, Points: curve(r.DeliveryTimes)})
	}
	return c
}

func againstTransfers(results []Labelled) Chart {
	c := Chart{Title: "Delivery against transfers", XLabel: "transfers", YLabel: "delivered"}
	for _, r := range results {
		c.Ceiling = max(c.Ceiling, float64(r.Possible))
		c.Series = append(c.Series, mark(r.Label, r.Transfers, r.Delivered))
	}
	return c
}

// mark is one run's point on a chart of deliveries against transfers.
func mark(name string, transfers, delivered int) Series {
	return Series{Name: name, Points: [][2]float64{{float64(transfers), float64(delivered)}}}
}
