package origin

import (
	"testing"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
	"github.com/emsvc/emsvc/location"
)

func TestTheSitesOwnAlertsHaveRoomFirst(t *testing.T) {
	var site bulletin.Place
	site.Add(location.Position{Latitude: new(40.0), Longitude: new(-105.0), Radius: SiteRadius})
	around := func(id string, latitude float64) bulletin.Bulletin {
		return bulletin.Bulletin{ID: id, Area: bulletin.Area{Circles: []bulletin.Circle{{Center: bulletin.Point{Latitude: latitude, Longitude: -105}, Radius: 1000}}}}
	}
	var order string
	for _, b := range nearFirst([]bulletin.Bulletin{around("far ", 45), around("near ", 40.1), {ID: "everywhere "}}, site) {
		order += b.ID
	}
	if order != "near everywhere far " {
		t.Error(order)
	}
}
