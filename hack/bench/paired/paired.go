// Package paired measures competing implementations, the contenders, in short alternating turns, and reports their
// ratios. A machine's speed drifts, but hardly within one round, so a ratio is steadier than either of its figures.
package paired

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
)

// Rotate gives each contender one turn in every round. The order changes from round to round, so that drift favours no
// contender.
func Rotate(rounds, contenders int, turn func(contender int) error) error {
	for round := range rounds {
		for i := range contenders {
			if err := turn((round + i) % contenders); err != nil {
				return fmt.Errorf("round %d: %w", round+1, err)
			}
		}
	}
	return nil
}

// Series is what one contender measured in each round.
type Series struct {
	Name   string
	Values []float64
}

// Ratio compares two series, which it names. AtLeast and AtMost are its targets, and zero means that there is none.
type Ratio struct {
	Of, To          string
	AtLeast, AtMost float64
}

// Table is one quantity, measured for several contenders in the same rounds.
type Table struct {
	Title, Unit string
	Series      []Series
	Ratios      []Ratio
}

// Print writes the medians and quartiles, and whether each target was met.
func (t Table) Print(out io.Writer) error {
	table := tabwriter.NewWriter(out, 28, 0, 2, ' ', 0)
	_, err := fmt.Fprintf(table, "\n%s\t%s (quartiles)\n", t.Title, t.Unit)
	for _, s := range t.Series {
		fmt.Fprintf(table, "  %s\t%s\n", s.Name, spread("%.4g", s.Values))
	}
	for _, r := range t.Ratios {
		of, to := t.values(r.Of), t.values(r.To)
		if len(of) == 0 || len(of) != len(to) {
			return fmt.Errorf("%s and %s were not measured in the same rounds", r.Of, r.To)
		}
		ratios := make([]float64, len(of))
		for round := range ratios {
			ratios[round] = of[round] / to[round]
		}
		fmt.Fprintf(table, "  %s / %s\t%s\t%s\n", r.Of, r.To, spread("%.3f", ratios), r.verdict(Quantile(ratios, 0.5)))
	}
	return errors.Join(err, table.Flush())
}

func (t Table) values(name string) []float64 {
	if at := slices.IndexFunc(t.Series, func(s Series) bool { return s.Name == name }); at >= 0 {
		return t.Series[at].Values
	}
	return nil
}

// spread formats the median of the values, followed by their quartiles.
func spread(format string, values []float64) string {
	return fmt.Sprintf(format+" ("+format+" to "+format+")", Quantile(values, 0.5), Quantile(values, 0.25), Quantile(values, 0.75))
}

func (r Ratio) verdict(median float64) string {
	switch {
	case r.AtLeast > 0:
		return fmt.Sprintf("at least %g: %s", r.AtLeast, Verdict(median >= r.AtLeast))
	case r.AtMost > 0:
		return fmt.Sprintf("at most %g: %s", r.AtMost, Verdict(median <= r.AtMost))
	}
	return ""
}

// Verdict returns the word that a report prints for a target that was met or missed.
func Verdict(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}

// Quantile returns the q-quantile of the values. It interpolates between the two nearest ranks.
func Quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	rank := q * float64(len(sorted)-1)
	low := int(rank)
	high := min(low+1, len(sorted)-1)
	return sorted[low] + (rank-float64(low))*(sorted[high]-sorted[low])
}
