package pona

import (
	"testing"

	"github.com/emsvc/emsvc/internal/alerting/bulletin"
)

func TestTheSitesOwnAlertsHaveRoomFirst(t *testing.T) {
	var c Config
	c.Location.Latitude, c.Location.Longitude = new(40.0), new(-105.0)
	around := func(id string, latitude float64) bulletin.Bulletin {
		return bulletin.Bulletin{ID: id, Area: bulletin.Area{Circles: []bulletin.Circle{{Center: bulletin.Point{Latitude: latitude, Longitude: -105}, Radius: 1000}}}}
	}
	var order string
	for _, b := range c.nearFirst([]bulletin.Bulletin{around("far ", 45), around("near ", 40.1), {ID: "everywhere "}}) {
		order += b.ID
	}
	if order != "near everywhere far " {
		t.Error(order)
	}
}
