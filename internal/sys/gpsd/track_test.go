package gpsd

import (
	"fmt"
	"testing"
	"time"
)

func tpv(north, radius float64) string {
	return fmt.Sprintf(`{"class":"TPV","device":"a","mode":3,"lat":%v,"lon":180,"altHAE":5,"eph":%v}`, north/metresPerDegree, radius)
}

func TestOnlyARealMoveChangesThePosition(t *testing.T) {
	var track track
	for second, step := range []struct {
		line, want string
	}{
		{`{"class":"POLL","tpv":[{"class":"TPV","device":"b","mode":1},` + tpv(0, 8) + `]}`, "0 8 "},
		{tpv(100, 8), "0 8 "}, // too soon
		{tpv(100, 8), "100 8 "},
		{`{"class":"TPV","device":"b","mode":1}`, "100 8 "},
		{tpv(106, 12), "100 8 "},
		{tpv(130, 90), "130 90 "},
		{`{"class":"TPV","device":"a","mode":1,"lat":1,"lon":1}`, "130 90 has no fix"},
		{`{"class":"TPV","device":"a","mode":2,"lat":91,"lon":1}`, "130 90 has no fix"},
		{`{"class":"AIS","mode":3,"lat":1,"lon":1}`, "130 90 has no fix"},
		{`{"class":"TPV","mode":"`, "130 90 has no fix"},
		{tpv(160, 90), "130 90 "},
		{tpv(130, 8), "130 8 "},
	} {
		track.read(time.Unix(int64(second), 0), []byte(step.line))
		if got := fmt.Sprintf("%.0f %v %s", *track.Position.Latitude*metresPerDegree, track.Position.Radius, track.Problem); got != step.want {
			t.Errorf("at %d s: got %q, want %q", second, got, step.want)
		}
	}
}
