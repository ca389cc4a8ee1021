package terminal

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestEachAlertIsAnnouncedOnce(t *testing.T) {
	now := time.Now()
	storm := capxml.Alert{Reference: capxml.Reference{Sender: "met", Identifier: "7", Sent: now}, Status: capxml.Actual, Type: capxml.TypeAlert, Scope: capxml.Public}
	storm.Infos = []capxml.Info{{Language: "en", Headline: "Storm"}, {Language: "fr-CA", Headline: "Orage\u009b\n2J"}, {Language: "fr-CA", Headline: "Grêle"}}
	drill, forged := storm, storm
	forged.Infos = append([]capxml.Info{{Language: "de", Headline: "Entwarnung"}}, storm.Infos...)
	drill.Status = "Exercise"
	a := announcer{languages: []string{"fr"}, shown: map[link.File]*shownAlert{}}
	for i, step := range []struct {
		alert  capxml.Alert
		active bool
		want   string
	}{
		{drill, true, ""}, {drill, false, ""},
		{storm, true, `"identifier":"7","active":true`},
		{storm, true, ""}, {storm, false, ""}, // at a second site
		{forged, true, `"active":true`}, {forged, false, `"active":false`},
		{storm, false, `"identifier":"7","active":false`}, {storm, false, ""},
	} {
		notice, err := a.announce(now, alertChange{Bulletin: bulletin.Bulletin{ID: step.alert.Status, Document: step.alert.Write()}, active: step.active})
		testenv.Check(t, err)
		line, _ := json.Marshal(Event{Notice: notice})
		if (notice == nil) != (step.want == "") || !strings.Contains(string(line), step.want) {
			t.Errorf("step %d: %s", i, line)
		} else if notice != nil && (notice.Headline != "Orage 2J" || len(notice.More) != 1) {
			t.Errorf("step %d: %+v", i, notice)
		}
	}
}
