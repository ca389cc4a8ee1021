package terminal

import (
	"cmp"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/plane/link"
)

// PublicAlert is the kind of event that has a [Notice]. It may come during a call or between calls.
const PublicAlert Kind = "alert"

// Notice says that a public warning has become active here, or is no longer active. It is never a test or an exercise.
// Its texts are plain, with no control characters but line breaks.
type Notice struct {
	Identifier string    `json:"identifier"`
	Active     bool      `json:"active"`
	Sender     string    `json:"sender"`
	Sent       time.Time `json:"sent"`
	Expires    time.Time `json:"expires,omitzero"`
	Advice
	// More holds the alert's other info blocks in the same language, which are usually about other areas.
	More []Advice `json:"more,omitempty"`
	// Document is the CAP XML, as the sender wrote it.
	Document []byte `json:"-"`
}

// Advice is one of CAP's info blocks.
type Advice struct {
	Headline    string `json:"headline"`
	Description string `json:"description,omitempty"`
	Instruction string `json:"instruction,omitempty"`
	Area        string `json:"area,omitempty"`
	Issuer      string `json:"issuer,omitempty"`
	Language    string `json:"language"`
	Category    string `json:"category,omitempty"`
	Severity    string `json:"severity"`
	Urgency     string `json:"urgency"`
	Certainty   string `json:"certainty"`
}

func adviceOf(i capxml.Info) Advice {
	return Advice{
		Headline: capxml.Line(capxml.Plain(i.Title())), Description: capxml.Plain(i.Description), Instruction: capxml.Plain(i.Instruction),
		Area: capxml.Line(i.AreaName), Issuer: capxml.Line(i.SenderName), Language: capxml.Line(i.Language),
		Category: i.Category, Severity: i.Severity, Urgency: i.Urgency, Certainty: i.Certainty,
	}
}

// announcer makes one notice when an alert becomes active, and one with the same text when it ends.
type announcer struct {
	languages []string
	// shown is keyed by the document's hash, since a rogue site can reuse a real alert's ID.
	shown map[link.File]*shownAlert
}

type shownAlert struct {
	Notice
	sites int // how many sites have it active
}

// announce returns the notice for a change, or nil if the program need not be told.
func (a *announcer) announce(now time.Time, change alertChange) (*Notice, error) {
	file := link.FileOf(change.Document)
	switch shown := a.shown[file]; {
	case shown == nil && change.active:
		return a.begin(now, file, change)
	case shown == nil:
	case change.active:
		shown.sites++
	case shown.sites > 1:
		shown.sites--
	default:
		delete(a.shown, file)
		shown.Active = false
		return &shown.Notice, nil
	}
	return nil, nil
}

func (a *announcer) begin(now time.Time, file link.File, change alertChange) (*Notice, error) {
	alerts, err := capxml.Read(change.Document)
	if err != nil || !alerts[0].Real() || len(alerts[0].Infos) == 0 { // a genuine PONA sends no such alert
		return nil, err
	}
	alert := alerts[0]
	infos := alert.In(a.languages, now)
	notice := Notice{
		Identifier: capxml.Line(alert.Identifier), Active: true, Sender: capxml.Line(alert.Sender), Sent: alert.Sent,
		Expires: cmp.Or(infos[0].Expires, change.Expires), Advice: adviceOf(infos[0]), Document: change.Document,
	}
	for _, info := range infos[1:] {
		if advice := adviceOf(info); advice != notice.Advice {
			notice.More = append(notice.More, advice)
		}
	}
	a.shown[file] = &shownAlert{notice, 1}
	return &notice, nil
}

// announceAlerts turns alerts into events. It parses the documents outside the lock, since a large one would delay a
// call's audio.
func (t *Terminal) announceAlerts() {
	a := announcer{languages: t.config.Languages, shown: map[link.File]*shownAlert{}}
	for {
		select {
		case <-t.done:
			return
		case change := <-t.alertChanges:
			if notice, err := a.announce(time.Now(), change); err != nil {
				t.config.Log.Error("an alert cannot be read", "id", change.ID, "error", err)
			} else if notice != nil {
				t.act(func(now time.Time) { t.phone.output.emit(now, Event{Kind: PublicAlert, Notice: notice}) })
			}
		}
	}
}
