package console

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/alerting/store"
)

// maxAlertText is how many characters of each of an alert's texts are shown.
const maxAlertText = 4000

type alertList struct {
	Alerts []shownAlert `json:"alerts"`
}

type shownAlert struct {
	capxml.Reference
	State       store.State `json:"state"`
	Severity    string      `json:"severity"`
	Headline    string      `json:"headline"`
	Description string      `json:"description,omitempty"`
	Instruction string      `json:"instruction,omitempty"`
	Area        string      `json:"area,omitempty"`
	SenderName  string      `json:"sender_name,omitempty"`
	Effective   time.Time   `json:"effective"`
	Expires     time.Time   `json:"expires"`
}

// listAlerts lists the active and pending alerts, most severe first. Of each alert it shows the most severe <info>.
func listAlerts(all []capxml.Alert, now time.Time) alertList {
	cut := func(text string) string { return fmt.Sprintf("%.*s", maxAlertText, text) }
	list := alertList{[]shownAlert{}}
	for _, a := range all {
		m := store.NewMessage(a, "", now)
		if state := m.State(now); state.Live() {
			info := slices.MinFunc(a.Infos, func(a, b capxml.Info) int { return capxml.CompareSeverity(a.Severity, b.Severity) })
			list.Alerts = append(list.Alerts, shownAlert{
				Reference: a.Reference, State: state, Severity: m.Severity, Headline: m.Headline, Effective: cmp.Or(m.Effective, a.Sent), Expires: m.Expires,
				Description: cut(info.Description), Instruction: cut(info.Instruction), Area: cut(info.AreaName), SenderName: cut(info.SenderName),
			})
		}
	}
	slices.SortStableFunc(list.Alerts, func(a, b shownAlert) int { return capxml.CompareSeverity(a.Severity, b.Severity) })
	return list
}
