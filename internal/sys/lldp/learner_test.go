package lldp

import (
	"strings"
	"testing"
	"time"
)

func TestWhichSenderIsAccepted(t *testing.T) {
	// A step is a sender and its room; "-" is MED without a location, and no room is no MED.
	for name, c := range map[string]struct {
		steps, room string
		contested   bool
	}{
		"an edit":                           {"a:1 a:2", "2", false},
		"a location that is removed":        {"a:1 a:-", "", false},
		"a switch that has yet to see us":   {"a:1 replug a:", "1", false},
		"silence":                           {"a:1 wait wait wait", "1", false},
		"a move":                            {"a:1 wait replug b:2", "2", false},
		"a move to a switch without MED":    {"a:1 wait replug b:", "", false},
		"a successor":                       {"a:1 wait wait b:2", "2", false},
		"a telephone":                       {"phone:9 a:1 phone:9", "1", false},
		"a rival":                           {"a:1 wait b:9 a:2 b:9", "2", true},
		"a rival to a switch without MED":   {"a: wait b:9", "", true},
		"a rival that is first, on day one": {"b:9 a:1 b:9 wait b:9 a:1", "", true},
		"a rival that is first after a cut": {"a:1 wait replug b:9 a:1 b:9", "1", true},
	} {
		var l Learner
		now := time.Unix(1e9, 0)
		for step := range strings.FieldsSeq(c.steps) {
			switch sender, room, _ := strings.Cut(step, ":"); step {
			case "wait":
				now = now.Add(probation)
			case "replug":
				l.Reset(now)
			default:
				n := Neighbour{ID: ID{sender, "1"}, TTL: 2 * time.Minute, MED: room != "", Endpoint: sender == "phone"}
				n.Location.Room = strings.Trim(room, "-")
				l.Hear(now, n)
			}
		}
		if l.Learned.Location.Room != c.room || l.Contested(now) != c.contested {
			t.Errorf("%s: %+v, contested: %t", name, l.Learned, l.Contested(now))
		}
	}
}
