package ponacmd

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/internal/pona/conf"
	"github.com/emsvc/emsvc/internal/pona/offline"
)

type calls struct {
	List   listCalls   `cmd:"" default:"withargs" help:"List the latest calls, newest first."`
	Show   showCall    `cmd:"" help:"Show all that is recorded of one call."`
	Export exportCalls `cmd:"" help:"Write the records as CSV or JSON."`
}

// timeFlag is a point in time, given as an RFC 3339 time, a local date, or an age such as 24h or 7d.
type timeFlag struct{ time.Time }

func (m *timeFlag) UnmarshalText(text []byte) (err error) {
	if ago, err := time.ParseDuration(string(text)); err == nil {
		m.Time = time.Now().Add(-ago.Abs())
		return nil
	}
	if days, inDays := strings.CutSuffix(string(text), "d"); inDays {
		if n, err := strconv.ParseUint(days, 10, 16); err == nil {
			m.Time = time.Now().AddDate(0, 0, -int(n))
			return nil
		}
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		m.Time, err = time.ParseInLocation(layout, string(text), time.Local)
		if err == nil {
			return nil
		}
	}
	return fmt.Errorf("%q is not like 24h, 7d, 2026-03-01 or 2026-03-01T08:00:00Z", text)
}

// callFilter is the flags that select records, which list and export share.
type callFilter struct {
	configFlag
	Since timeFlag     `placeholder:"24h" help:"Only calls since this long ago, or since this day or RFC 3339 time."`
	Until timeFlag     `placeholder:"DAY" help:"Only calls up to this time, in the same forms as --since."`
	Kind  calllog.Kind `enum:",call,text,report,test,callback" default:"" placeholder:"KIND" help:"Only call, text, report, test or callback."`
	Live  bool         `help:"Only calls in progress."`
}

func (c callFilter) query() calllog.Query {
	return calllog.Query{Since: c.Since.Time, Until: c.Until.Time, Kind: c.Kind, Live: c.Live}
}

// readCalls calls use with the records that match a query. It fetches them page by page.
func (c configFlag) readCalls(env *cli.Env, q calllog.Query, use func(iter.Seq[calllog.Record]) error) error {
	config, err := conf.Load(c.Config)
	err = env.TolerateIfRunning(err, config.StateDir, config.Parsed)
	if err != nil {
		return err
	}
	list := offline.Calls(&config)
	page, failed := list(q)
	if failed != nil {
		return failed
	}
	err = use(func(yield func(calllog.Record) bool) {
		for len(page) > 0 && failed == nil {
			for _, r := range page {
				q.Before = r.Cursor()
				if !yield(r) {
					return
				}
			}
			if len(page) < calllog.MaxPage {
				return
			}
			page, failed = list(q)
		}
	})
	return errors.Join(err, failed)
}

type listCalls struct {
	callFilter
	Limit uint `default:"50" help:"List at most this many calls, or 0 for all."`
}

func (listCalls) Help() string {
	return "Examples:\n\n\tpona calls --config pona.toml\n\tpona calls --config pona.toml --since 24h --kind call --json"
}

func (l listCalls) Run(env *cli.Env) error {
	return l.readCalls(env, l.query(), func(records iter.Seq[calllog.Record]) error {
		found := callList{Calls: []calllog.Record{}}
		for r := range records {
			found.Calls = append(found.Calls, r)
			if uint(len(found.Calls)) == l.Limit {
				break
			}
		}
		if err := env.Print(found); err != nil || len(found.Calls) > 0 {
			return err
		}
		return errors.New("no calls are recorded that match")
	})
}

type callList struct {
	Calls []calllog.Record `json:"calls"`
}

func (l callList) Print(out io.Writer) error {
	if len(l.Calls) == 0 {
		return nil
	}
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, "ID\tSTARTED\tKIND\tSERVICE\tSTATE\tLASTED\tLOCATION")
	for _, r := range l.Calls {
		fmt.Fprintf(columns, "%s\t%s\t%s\t%s\t%s\t%v\t%s\n", r.ID, r.Started.Local().Format(time.DateTime), r.Kind, strings.TrimPrefix(r.Service, "urn:service:"),
			r.State(), cmp.Or(r.Ended, time.Now()).Sub(r.Started).Round(time.Second), printable(r.Location.String()))
	}
	return columns.Flush()
}

// printable replaces control characters, so that text from a caller or a PSAP cannot send escape sequences to the
// operator's terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

type showCall struct {
	configFlag
	ID string `arg:"" help:"The call's id, from the list, a notification or the log."`
}

func (showCall) Help() string {
	return "Example:\n\n\tpona calls show --config pona.toml 5f0c1a7e9b3d42c86e10"
}

func (s showCall) Run(env *cli.Env) error {
	return s.readCalls(env, calllog.Query{ID: s.ID}, func(records iter.Seq[calllog.Record]) error {
		if found := slices.Collect(records); len(found) > 0 && s.ID != "" {
			return env.Print(shownCall{found[0]})
		}
		return fmt.Errorf("no call %q is recorded", s.ID)
	})
}

type shownCall struct{ calllog.Record }

func (s shownCall) Print(out io.Writer) error {
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, field := range s.Fields() {
		for _, line := range field.Lines {
			if line != "" {
				fmt.Fprintf(columns, "%s\t%s\n", strings.ReplaceAll(field.Name, "_", " "), printable(line))
				field.Name = ""
			}
		}
	}
	return columns.Flush()
}

type exportCalls struct {
	callFilter
	Format string `enum:"csv,json" default:"csv" help:"csv or json."`
}

func (exportCalls) Help() string {
	return "Example:\n\n\t(umask 077; pona calls export --config pona.toml --since 2026-03-01 > calls.csv)"
}

func (e exportCalls) Run(env *cli.Env) error {
	return e.readCalls(env, e.query(), func(records iter.Seq[calllog.Record]) error {
		if e.Format == "csv" && !env.JSON {
			return calllog.WriteCSV(env.Out, records)
		}
		out, separator := bufio.NewWriter(env.Out), ""
		fmt.Fprintln(out, `{"calls":[`)
		for r := range records {
			fmt.Fprint(out, separator)
			if err := json.NewEncoder(out).Encode(r); err != nil {
				return err
			}
			separator = ","
		}
		fmt.Fprintln(out, "]}")
		return out.Flush()
	})
}
