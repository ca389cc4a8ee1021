package setup

import (
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/emsvc/emsvc/hack/bench/load"
	"github.com/emsvc/emsvc/internal/lab"
)

// figure is one row of a report.
type figure struct {
	name  string
	value float64
}

// measureAtTwoSizes measures a tenth of a size and then the whole size, each with a freshly started PONA, and prints
// the two side by side.
func measureAtTwoSizes(out io.Writer, title string, size int, measure func(in *lab.Site, size int) []figure) error {
	var tenth, whole []figure
	if err := load.Run(func(in *lab.Site) { tenth = measure(in, size/10) }); err != nil {
		return err
	}
	if err := load.Run(func(in *lab.Site) { whole = measure(in, size) }); err != nil {
		return err
	}
	return printColumns(out, fmt.Sprintf("%s\t%d\t%d", title, size/10, size), tenth, whole)
}

func printColumns(out io.Writer, heading string, columns ...[]figure) error {
	table := tabwriter.NewWriter(out, 12, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\n%s\n", heading)
	for i, f := range columns[0] {
		row := "  " + f.name
		for _, column := range columns {
			row += fmt.Sprintf("\t%.5g", column[i].value)
		}
		fmt.Fprintln(table, row)
	}
	return table.Flush()
}
