package bulletin

import (
	"encoding/hex"
	"math"
	"reflect"
	"testing"
)

func ring(degrees ...float64) (corners []Point) {
	for i := 0; i < len(degrees); i += 2 {
		corners = append(corners, Point{degrees[i], degrees[i+1]})
	}
	return corners
}

func at(latitude, longitude, radius float64, codes ...Geocode) Place {
	return Place{[]Circle{{Point{latitude, longitude}, radius}}, codes}
}

func TestReaches(t *testing.T) {
	same := func(value string) Geocode { return Geocode{"SAME", value} }
	coded := func(codes ...Geocode) Place { return Place{Geocodes: codes} }
	notched := Area{Polygons: [][]Point{ring(0, 0, 0, 4, 4, 4, 4, 3, 1, 2, 4, 1, 4, 0, 0, 0)}}
	fiji := Area{Polygons: [][]Point{ring(-15, 177, -15, -178, -20, -178, -20, 177)}}
	globe := Area{Polygons: [][]Point{ring(-90, -180, -90, 180, 90, 180, 90, -180, -90, -180)}}
	circle := Area{Circles: []Circle{{Point{60, 179.9}, 12_000}}}
	county := Area{Geocodes: []Geocode{same("008013"), {"UGC", "COC013"}}}
	both := Area{Polygons: notched.Polygons, Geocodes: county.Geocodes}
	undrawn, uncoded := both, both
	undrawn.Undrawn, uncoded.Uncoded = true, true
	for _, c := range []struct {
		name  string
		area  Area
		place Place
		want  bool
	}{
		{"no area", Area{}, at(1, 1, 0), true},
		{"no place", both, Place{}, true},
		{"inside", notched, at(3, 0.5, 0), true},
		{"level with a corner", notched, at(1, 1, 0), true},
		{"in the notch", notched, at(3, 2, 0), false},
		{"on an edge", notched, at(2, 4, 0), true},
		{"a kilometre outside", notched, at(2, 4.01, 0), false},
		{"too uncertain to say", notched, at(2, 4.01, 1200), true},
		{"one of two positions", notched, Place{Positions: []Circle{{Center: Point{9, 9}}, {Center: Point{1, 1}}}}, true},
		{"west of the antimeridian", fiji, at(-17, 178, 0), true},
		{"east of it", fiji, at(-17, -179, 0), true},
		{"opposite it", fiji, at(-17, 0, 0), false},
		{"the whole globe", globe, at(40, -105, 0), true},
		{"in a circle, over the antimeridian", circle, at(60, -179.9, 0), true},
		{"beyond the circle", circle, at(60.2, 179.9, 0), false},
		{"the county", county, coded(same("008013")), true},
		{"a part of it", county, coded(same("408013")), true},
		{"its state", Area{Geocodes: []Geocode{same("008000")}}, coded(same("008013")), true},
		{"the nation", Area{Geocodes: []Geocode{same("000000")}}, coded(same("408013")), true},
		{"another county", county, coded(same("008031")), false},
		{"another case", county, coded(Geocode{"ugc", "coc013"}), true},
		{"codes of another kind", county, coded(Geocode{"NUTS3", "DE212"}), true},
		{"codes against a position", county, at(9, 9, 0), true},
		{"a shape against codes", notched, coded(same("008031")), true},
		{"ruled out by the shape", both, at(9, 9, 0), false},
		{"ruled out by the code", both, coded(same("008031")), false},
		{"outside the shape, in the county", both, at(9, 9, 0, same("008013")), true},
		{"a part has only codes", undrawn, at(9, 9, 0), true},
		{"a part has only a shape", uncoded, coded(same("008031")), true},
		{"ruled out both ways", undrawn, at(9, 9, 0, same("008031")), false},
		{"a corner that is no number", Area{Polygons: [][]Point{ring(0, 0, math.NaN(), 1, 1, 1)}}, at(9, 9, 0), true},
		{"too many corners", Area{Polygons: [][]Point{make([]Point, maxArea/8)}}, at(9, 9, 0), true},
	} {
		encoded, err := Bulletin{ID: "id", Document: []byte("<alert/>"), Area: c.area}.Encode()
		if err != nil {
			t.Fatal(err)
		}
		if b, err := Decode(encoded); err != nil || b.Area.Reaches(c.place) != c.want || b.ID != "id" || string(b.Document) != "<alert/>" {
			t.Errorf("%s: not %v (%v)", c.name, c.want, err)
		}
	}
}

func TestGeocodesThatCouldNeverMatchAreRefused(t *testing.T) {
	for _, text := range []string{"008013", "=008013", "UGC=", "SAME=8013", "same=COC013"} {
		if new(Geocode).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was taken", text)
		}
	}
}

// The value is from `printf '<alert/>' | openssl sha1 -hmac ES_ALERT`.
func TestIdentifier(t *testing.T) {
	if got := Identifier([]byte("<alert/>")); hex.EncodeToString(got[:]) != "7667e2e03681a555" {
		t.Errorf("%x", got)
	}
}

func FuzzDecode(f *testing.F) {
	seed, _ := Bulletin{ID: "a", Document: []byte("b"), Area: Area{
		Polygons: [][]Point{ring(0, 0, 1, 1, 0, 1)}, Circles: []Circle{{Radius: 1}}, Geocodes: []Geocode{{"SAME", "008013"}}, Undrawn: true,
	}}.Encode()
	f.Add(seed)
	f.Fuzz(func(t *testing.T, encoded []byte) {
		b, err := Decode(encoded)
		b.Area.Reaches(at(1, 1, 1, Geocode{"SAME", "008013"}))
		if again, tooLarge := b.Encode(); err == nil && tooLarge == nil {
			if c, err := Decode(again); err != nil || c.ID != b.ID || !reflect.DeepEqual(c.Document, b.Document) {
				t.Errorf("it came back as %v (%v)", c, err)
			}
		}
	})
}
