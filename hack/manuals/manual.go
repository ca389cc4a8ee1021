package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/alecthomas/kong"
)

// roff escapes text for roff. Characters that a reader may copy into a shell stay as they are, and a list may break
// after a comma.
var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, `"`, `\(dq`, "~", `\(ti`, "^", `\(ha`, ", ", ", ", ",", `,\:`)

type page struct{ strings.Builder }

func (p *page) request(line string) { p.WriteString(line + "\n") }

func (p *page) heading(macro, title string) { p.request(macro + ` "` + roff.Replace(title) + `"`) }

func (p *page) text(line string) {
	p.WriteString(`\&`) // Without this, a leading dot would make the line a request.
	for _, r := range roff.Replace(line) {
		if r > '~' {
			fmt.Fprintf(p, `\[u%04X]`, r)
		} else {
			p.WriteRune(r)
		}
	}
	p.WriteByte('\n')
}

// prose typesets a help text. A paragraph that is indented by a tab is an example.
func (p *page) prose(help string) {
	for paragraph := range strings.SplitSeq(help, "\n\n") {
		if paragraph == "" {
			continue
		}
		example := strings.HasPrefix(paragraph, "\t")
		p.request(".PP")
		if example {
			p.request(".RS 4\n.EX")
		}
		for line := range strings.SplitSeq(paragraph, "\n") {
			p.text(strings.TrimPrefix(line, "\t"))
		}
		if example {
			p.request(".EE\n.RE")
		}
	}
}

func (p *page) item(term, meaning string) {
	p.request(".TP")
	p.heading(".B", term)
	p.text(meaning)
}

func (p *page) values(n *kong.Node) {
	for _, argument := range n.Positional {
		p.item(argument.Summary(), argument.Help)
	}
	for _, f := range n.Flags {
		if f.Hidden {
			continue
		}
		p.item(f.String(), f.Help)
		if f.Default != "" && f.PlaceHolder != "" { // Without a placeholder, the flag's own line shows the default.
			p.text("The default is " + f.Default + ".")
		}
		for _, name := range f.Envs {
			p.text("It may be given as $" + name + ".")
		}
	}
}

func manual(of program, version string, date time.Time) string {
	var p page
	p.request(fmt.Sprintf(`.TH %s %d %s "emsvc %s" "emsvc"`, strings.ToUpper(of.Name), of.section, date.Format(time.DateOnly), roff.Replace(version)))
	p.request(".nr HY 0\n.nh\n.ad l\n.SH NAME") // Hyphenation is off, so that no flag or path is split.
	p.request(of.Name + ` \- ` + roff.Replace(of.summary))
	p.request(".SH SYNOPSIS")
	p.heading(".B", of.Name)
	p.text("<command> [flags]")
	p.request(".SH DESCRIPTION")
	p.prose(of.Help)
	p.request(".SH OPTIONS")
	p.values(of.Node)
	p.request(".SH COMMANDS")
	for _, n := range tree(of.Node)[1:] {
		p.heading(".SS", of.Name+" "+strings.TrimSuffix(n.Summary(), " [flags]"))
		p.text(n.Help)
		p.values(n)
		p.prose(n.Detail)
	}
	p.request(".SH EXIT STATUS")
	p.item("0", "Done.")
	p.item("1", "Failed, or found nothing.")
	p.item("2", "Wrong usage or configuration.")
	p.request(".SH FILES")
	for _, f := range of.files {
		p.item(f.path, f.holds)
	}
	p.request(".SH SEE ALSO")
	for _, other := range programs() {
		if other.Name != of.Name {
			p.request(fmt.Sprintf(".BR %s (%d),", other.Name, other.section))
		}
	}
	p.text("and the manual in /usr/share/doc/emsvc-" + of.Name + "/docs.")
	return p.String()
}
