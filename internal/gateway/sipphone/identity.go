package sipphone

import (
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/gateway"
	"github.com/emsvc/emsvc/internal/plane/connection"
)

var (
	e164 = regexp.MustCompile(`^\+[0-9]{3,15}$`)
	// listItem matches one item of a header's list, which ends at a comma outside quotes and angle brackets.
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

// readIdentity takes the caller's number, name and address of record from the request.
func readIdentity(c *gateway.Caller, invite *sipmsg.Request) {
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
	if c.Route != gateway.Direct {
		c.Record = (&sipmsg.Uri{Scheme: "sip", User: record.uri.User, Host: record.uri.Host, Port: record.uri.Port}).String()
		if strings.EqualFold(record.uri.Scheme, "tel") { // a tel: URI has no host (RFC 3261 §19.1.6)
			c.Record = "sip:" + record.number() + "@" + c.Peer.String() + ";user=phone"
		}
	}
	isGap := func(r rune) bool { return r == ' ' || !unicode.IsGraphic(r) }
	c.Name = strings.Join(strings.FieldsFunc(userOf(who.uri)+" "+cmp.Or(who.name, from.name), isGap), " ")
	c.Name = strings.ToValidUTF8(c.Name[:min(len(c.Name), connection.MaxPhoneName)], "")
}

func (i identity) number() string { return gateway.StripSeparators(userOf(i.uri)) }

// dialled returns what a phone has dialled. The To header counts only if a redirection has left the Request-URI without a user.
func dialled(request *sipmsg.Request) string {
	return cmp.Or(userOf(request.Recipient), userOf(request.To().Address))
}

// userOf returns the number or name in a URI without its parameters, or all of a URN.
func userOf(uri sipmsg.Uri) string {
	user := uri.User
	switch strings.ToLower(uri.Scheme) {
	case "tel":
		user = uri.String()[len("tel:"):]
	case "urn":
		user = uri.String()
	}
	user, _, _ = strings.Cut(user, ";")
	if plain, err := url.PathUnescape(user); err == nil {
		return plain
	}
	return user
}
