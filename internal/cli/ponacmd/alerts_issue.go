package ponacmd

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/cli"
	"github.com/emsvc/emsvc/internal/daemon/config"
)

type issueAlert struct {
	configFlag
	Headline    string   `required:"" placeholder:"TEXT" help:"What is happening, in a line."`
	Description string   `placeholder:"TEXT" help:"A longer description."`
	Instruction string   `placeholder:"TEXT" help:"What people should do."`
	Event       string   `placeholder:"TEXT" help:"The kind of event, such as Fire. By default, the headline."`
	Language    string   `default:"en-US" help:"The language of the alert's texts."`
	Category    string   `default:"Safety" help:"Geo, Met, Safety, Security, Rescue, Fire, Health, Env, Transport, Infra, CBRNE or Other."`
	Severity    string   `default:"Severe" help:"Extreme, Severe, Moderate, Minor or Unknown."`
	Urgency     string   `default:"Immediate" help:"Immediate, Expected, Future, Past or Unknown."`
	Certainty   string   `default:"Observed" help:"Observed, Likely, Possible, Unlikely or Unknown."`
	Status      string   `default:"Actual" help:"Exercise, System, Test and Draft are listed, and reach no device."`
	Effective   string   `placeholder:"WHEN" help:"When the alert takes effect: a delay such as 10m, or a time such as 2030-01-31T14:00:00-07:00. By default, at once."`
	Expires     string   `default:"1h" help:"When the alert expires: a duration counted from --effective, or a time."`
	Area        string   `placeholder:"TEXT" help:"A description of the area. It is only displayed, and does not select devices."`
	Circle      []string `sep:"none" placeholder:"'LAT,LON KM'" help:"Send the alert only within this circle; may be repeated. By default it goes to the whole site."`
	Polygon     []string `sep:"none" placeholder:"'LAT,LON LAT,LON ...'" help:"Likewise."`
	Geocode     []string `sep:"none" placeholder:"NAME=VALUE" help:"Likewise."`
	Update      string   `placeholder:"IDENTIFIER" help:"Replace the alert with this identifier."`
	Identifier  string   `placeholder:"ID" help:"The alert's identifier. By default, one is generated."`
	Sender      string   `placeholder:"ID" help:"The alert's sender. By default, pona@ and provider.domain or this host's name."`
	DryRun      bool     `help:"Print the CAP document, and send nothing."`
}

func (issueAlert) Help() string {
	return `Examples:

	pona alerts issue --config pona.toml --headline 'Gas leak' --instruction 'Leave by the north doors' --expires 2h
	pona alerts issue --config pona.toml --headline 'Flood' --circle='40.02,-105.27 0.5' --dry-run`
}

// newMessage starts a CAP message from this site.
func (d alertSession) newMessage(messageType string) capxml.Alert {
	host, _ := os.Hostname() // Without a host name, "localhost" is used.
	sent := d.now.UTC().Truncate(time.Second)
	return capxml.Alert{Status: capxml.Actual, Type: messageType, Scope: capxml.Public, Reference: capxml.Reference{
		Sender: "pona@" + cmp.Or(d.config.Provider.Domain, host, "localhost"), Sent: sent,
		Identifier: sent.Format("20060102-150405-") + strings.ToLower(rand.Text()[:6]),
	}}
}

func (i issueAlert) Run(env *cli.Env) error {
	session, err := i.openAlerts(env)
	if err != nil {
		return err
	}
	a := session.newMessage(capxml.TypeAlert)
	if err := i.fill(&a); err != nil {
		return config.Mistake(err)
	}
	if i.Update != "" {
		earlier, err := session.Find(session.now, i.Update)
		if err != nil {
			return err
		}
		a.Type, a.References = capxml.TypeUpdate, []capxml.Reference{earlier.Reference}
	}
	if _, err := session.Find(session.now, a.Sender+","+a.Identifier); err == nil {
		return config.Mistake(fmt.Errorf("--identifier %s is in force: give each message its own, and name the old one with --update", a.Identifier))
	}
	written, err := capxml.Read(a.Write())
	if err != nil {
		return config.Mistake(err)
	} else if i.DryRun {
		_, err = env.Out.Write(written[0].Document)
		return err
	}
	return session.send("issue", written...)
}

var languageTag = regexp.MustCompile(`^[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8})*$`)

// flagReader validates several flags, and collects all their errors.
type flagReader struct{ mistakes []error }

func (r *flagReader) check(flag string, err error) {
	if err != nil {
		r.mistakes = append(r.mistakes, fmt.Errorf("--%s: %w", flag, err))
	}
}

func (r *flagReader) need(flag string, holds bool, otherwise string) {
	if !holds {
		r.check(flag, errors.New(otherwise))
	}
}

func (r *flagReader) word(flag, given string, allowed []string) string {
	word := capxml.Spelling(given, allowed)
	r.need(flag, word != "", "must be one of "+strings.Join(allowed, ", "))
	return word
}

// name checks an identifier or a sender against CAP 1.2 §3.2.1.
func (r *flagReader) name(flag, given string) string {
	forbidden := func(c rune) bool { return unicode.IsSpace(c) || !unicode.IsPrint(c) || strings.ContainsRune(",<&", c) }
	r.need(flag, !strings.ContainsFunc(given, forbidden), "may have no spaces, commas, < or &")
	return given
}

func (r *flagReader) time(flag, given string, from time.Time) time.Time {
	if span, err := time.ParseDuration(given); err == nil {
		return from.Add(span)
	}
	t, err := time.Parse(time.RFC3339, given)
	r.need(flag, err == nil, "must be a duration such as 90m, or a time such as 2030-01-31T14:00:00-07:00")
	return t
}

func (i issueAlert) fill(a *capxml.Alert) error {
	var r flagReader
	a.Identifier, a.Sender = cmp.Or(r.name("identifier", i.Identifier), a.Identifier), cmp.Or(r.name("sender", i.Sender), a.Sender)
	a.Status = r.word("status", i.Status, capxml.Statuses)
	info := capxml.Info{
		Language: i.Language, Category: r.word("category", i.Category, capxml.Categories), Event: i.Event,
		Urgency: r.word("urgency", i.Urgency, capxml.Urgencies), Severity: r.word("severity", i.Severity, capxml.Severities),
		Certainty: r.word("certainty", i.Certainty, capxml.Certainties),
		Headline:  i.Headline, Description: i.Description, Instruction: i.Instruction, AreaName: i.Area, Area: i.area(&r),
	}
	if i.Effective != "" {
		info.Effective = r.time("effective", i.Effective, a.Sent)
	}
	start := cmp.Or(info.Effective, a.Sent)
	info.Expires = r.time("expires", i.Expires, start)
	r.need("expires", info.Expires.IsZero() || info.Expires.After(start) && info.Expires.After(a.Sent), "must be in the future, and after --effective")
	r.need("headline", capxml.Line(i.Headline) != "", "is empty")
	r.need("language", languageTag.MatchString(i.Language), "must be a tag such as de or en-US")
	a.Infos = []capxml.Info{info}
	return errors.Join(r.mistakes...)
}

func (i issueAlert) area(r *flagReader) (area bulletin.Area) {
	for _, text := range i.Circle {
		circle, err := capxml.ParseCircle(text)
		r.check("circle", err)
		r.need("circle", err != nil || circle.Radius > 0, "needs a radius above 0")
		area.Circles = append(area.Circles, circle)
	}
	for _, text := range i.Polygon {
		ring, err := capxml.ParsePolygon(text)
		r.check("polygon", err)
		r.need("polygon", err != nil || len(ring) > 3, "needs three corners")
		area.Polygons = append(area.Polygons, ring)
	}
	for _, text := range i.Geocode {
		var code bulletin.Geocode
		r.check("geocode", code.UnmarshalText([]byte(text)))
		area.Geocodes = append(area.Geocodes, code)
	}
	return area
}
