package gateway

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"unicode"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/plane/connection"
)

var (
	e164 = regexp.MustCompile(`^\+[0-9]{3,15}$`)
	// listItem ends at a comma that is outside quotes and angle brackets.
	listItem = regexp.MustCompile(`(?:"(?:[^"\\]|\\.)*"|<[^>]*>|[^,])+`)
)

type identity struct {
	uri  sipmsg.Uri
	name string
}

// identities reads a header that may have a sip: and a tel: URI, in one line or in two (RFC 3325 §9).
func identities(invite *sipmsg.Request, name string) (all []identity) {
	const most = 2
	for _, h := range invite.GetHeaders(name) {
		for _, item := range listItem.FindAllString(h.Value(), most) {
			var (
				uri    sipmsg.Uri
				params sipmsg.HeaderParams
			)
			if display, err := sipmsg.ParseAddressValue(strings.TrimSpace(item), &uri, &params); err == nil && userOf(uri) != "" {
				all = append(all, identity{uri, display})
			}
		}
	}
	return all
}

func (c *caller) readIdentity(invite *sipmsg.Request) {
	from := identity{invite.From().Address, invite.From().DisplayName}
	stated := identities(invite, "P-Asserted-Identity")
	if stated == nil {
		stated = identities(invite, "P-Preferred-Identity")
	}
	if stated == nil {
		stated = []identity{from}
	}
	if at := slices.IndexFunc(stated, func(i identity) bool { return e164.MatchString(i.number()) }); at >= 0 {
		c.Number = stated[at].number()
	}
	who, record := stated[0], from
	if strings.EqualFold(from.uri.User, "anonymous") {
		record = who
	}
	if c.Route != direct {
		c.Record = (&sipmsg.Uri{Scheme: "sip", User: record.uri.User, Host: record.uri.Host, Port: record.uri.Port}).String()
		if strings.EqualFold(record.uri.Scheme, "tel") { // which has no host (RFC 3261 §19.1.6)
			c.Record = "sip:" + record.number() + "@" + c.Peer.String() + ";user=phone"
		}
	}
	c.Name = strings.Join(strings.FieldsFunc(userOf(who.uri)+" "+cmp.Or(who.name, from.name), func(r rune) bool { return r == ' ' || !unicode.IsGraphic(r) }), " ")
	c.Name = strings.ToValidUTF8(c.Name[:min(len(c.Name), connection.MaxPhoneName)], "")
}

func (i identity) number() string { return separators.Replace(userOf(i.uri)) }
