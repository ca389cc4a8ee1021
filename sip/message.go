package sip

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/util/xmltree"
)

// maxText is the longest text that is accepted in a MESSAGE, in bytes.
const maxText = 8000

// Message sends an emergency text outside any call (RFC 3428), with the same location and data as a call. It retries as
// [Agent.Call] does.
func (a *Agent) Message(ctx context.Context, routes []Route, e Emergency, text string, observer Observer) error {
	failover, err := a.newFailover(e, observer)
	if err != nil {
		return err
	}
	failover.content = []part{textPart(text)}
	return failover.deliver(ctx, routes)
}

// Alert is a sensor's alarm, in the terms of the Common Alerting Protocol (CAP) 1.2.
type Alert struct {
	Event       string // such as "Smoke detected"
	Description string
	// Category and Severity are CAP values, such as "Fire" and "Extreme". Other values become "Other" and "Unknown".
	Category, Severity string
}

// Alert makes a data-only emergency call (RFC 8876). It retries as [Agent.Call] does.
func (a *Agent) Alert(ctx context.Context, routes []Route, e Emergency, alert Alert, observer Observer) error {
	failover, err := a.newFailover(e, observer)
	if err != nil {
		return err
	}
	failover.alert = &alert
	return failover.deliver(ctx, routes)
}

// document encodes the alert as CAP. It has no area, because the Geolocation header gives the location (RFC 8876 §4.2).
func (a Alert) document(id, sender string, sent time.Time, test bool) []byte {
	word := func(given, otherwise string, words ...string) string {
		if at := slices.IndexFunc(words, func(w string) bool { return strings.EqualFold(w, given) }); at >= 0 {
			return words[at]
		}
		return otherwise
	}
	status := "Actual"
	if test {
		status = "Test"
	}
	return xmltree.New("alert",
		xmltree.Text("identifier", id), xmltree.Text("sender", sender),
		xmltree.Text("sent", sent.UTC().Format("2006-01-02T15:04:05")+"-00:00"), // CAP does not allow "Z".
		xmltree.Text("status", status), xmltree.Text("msgType", "Alert"), xmltree.Text("scope", "Private"), xmltree.Text("incidents", id),
		xmltree.New("info",
			xmltree.Text("category", word(a.Category, "Other", "Geo", "Met", "Safety", "Security", "Rescue", "Fire", "Health", "Env", "Transport", "Infra", "CBRNE")),
			xmltree.Text("event", cmp.Or(a.Event, "Alarm")), xmltree.Text("urgency", "Immediate"),
			xmltree.Text("severity", word(a.Severity, "Unknown", "Extreme", "Severe", "Moderate", "Minor")),
			xmltree.Text("certainty", "Likely"), xmltree.Text("description", a.Description)),
	).With("xmlns", "urn:oasis:names:tc:emergency:cap:1.2").Document()
}

func textPart(text string) part {
	return part{contentType: textType + ";charset=UTF-8", content: []byte(strings.ToValidUTF8(text, "\uFFFD"))}
}

// takeText returns the text of a MESSAGE. If there is none, or it is too long, takeText rejects the request and returns
// false.
func takeText(request *sipmsg.Request, tx *sipmsg.ServerTx) (string, bool) {
	switch text, ok := textOf(request); {
	case !ok:
		respond(tx, statusUnsupportedType, "Unsupported Media Type", sipmsg.NewHeader("Accept", textType))
	case len(text) > maxText:
		respond(tx, statusTooLarge, "Request Entity Too Large")
	default:
		return text, true
	}
	return "", false
}

func (a *Agent) serveMessage(request *sipmsg.Request, tx *sipmsg.ServerTx, to Callee) {
	text, ok := takeText(request, tx)
	if !ok {
		return
	}
	a.spawn(func() {
		why := NotFound
		if a.config.Message != nil {
			why = a.config.Message(to, text)
		}
		respond(tx, cmp.Or(int(why), sipmsg.StatusOK), cmp.Or(refusalPhrases[why], "OK"))
	})
}
