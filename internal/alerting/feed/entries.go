package feed

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/util/xmltree"
)

// index is an Atom feed (RFC 4287), or RSS 1.0 or 2.0.
type index struct {
	XMLName xml.Name
	Base    string     `xml:"base,attr"`
	Atom    []entryXML `xml:"entry"`
	RSS1    []entryXML `xml:"item"`
	RSS2    []entryXML `xml:"channel>item"`
}

type entryXML struct {
	ID         string     `xml:"id"`
	GUID       string     `xml:"guid"`
	Updated    string     `xml:"updated"`
	Published  string     `xml:"pubDate"`
	Links      []linkXML  `xml:"link"`
	Enclosures []linkXML  `xml:"enclosure"`
	Inline     []struct{} `xml:"alert"`
	Content    struct {
		Source string     `xml:"src,attr"`
		Inline []struct{} `xml:"alert"`
	} `xml:"content"`
}

type linkXML struct {
	Relation string `xml:"rel,attr"`
	Type     string `xml:"type,attr"`
	Href     string `xml:"href,attr"`
	URL      string `xml:"url,attr"`
	Text     string `xml:",chardata"`
}

func (l linkXML) target() string { return strings.TrimSpace(cmp.Or(l.Href, l.URL, l.Text)) }

// rank orders the links of an entry. It is lowest for the link that most likely leads to the CAP message.
func (l linkXML) rank() int {
	return slices.Index([]bool{
		strings.Contains(l.Type, "cap") || strings.Contains(l.Type, "common-alerting"),
		strings.HasSuffix(l.target(), ".cap") || strings.HasSuffix(l.target(), ".xml"),
		l.Relation == "" || l.Relation == "alternate",
		true,
	}, true)
}

// entry is a link to a message. version changes when the message does, and is empty if the feed gives no ID or date.
type entry struct{ link, version string }

var errNoFeed = errors.New("is not Atom, RSS or CAP")

// readIndex returns the entries whose alerts are not inline in the feed, and the base URL of their links.
func readIndex(body []byte) (entries []entry, base string, err error) {
	body, err = capxml.Repair(body) // One bad character in a title must not hide every alert.
	if err != nil {
		return nil, "", err
	}
	var x index
	if err := xmltree.Decode(bytes.NewReader(body), 2*capxml.MaxInput, &x); err != nil {
		return nil, "", err
	}
	if !slices.Contains([]string{"feed", "rss", "RDF"}, x.XMLName.Local) {
		return nil, "", fmt.Errorf("<%.32s> %w", x.XMLName.Local, errNoFeed)
	}
	all := slices.Concat(x.Atom, x.RSS1, x.RSS2)
	if len(all) > maxEntries {
		return nil, "", fmt.Errorf("more than %d entries", maxEntries)
	}
	for _, e := range all {
		links := slices.Concat(e.Links, e.Enclosures, []linkXML{{Href: e.Content.Source}})
		links = slices.DeleteFunc(links, func(l linkXML) bool { return l.target() == "" })
		if len(links) > 0 && len(e.Inline)+len(e.Content.Inline) == 0 {
			best := slices.MinFunc(links, func(a, b linkXML) int { return a.rank() - b.rank() })
			entries = append(entries, entry{best.target(), e.ID + e.GUID + e.Updated + e.Published})
		}
	}
	return entries, x.Base, nil
}
