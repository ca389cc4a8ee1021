package anqp

import (
	"encoding/hex"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/location"
)

const table = DefaultTableID

var campus = Info{
	Numbers:     []string{"911", "112"},
	Location:    location.Location{Civic: location.Civic{Country: "US", State: "CA"}},
	AlertURI:    "http://a/",
	NAI:         "sos@b",
	Credentials: Credentials{"PWD", "x"},
	Services:    []Service{{"sos", []string{"sip:a@b;transport=tcp", "tel:911"}}},
}

func unhex(t testing.TB, s string) []byte {
	b, err := hex.DecodeString(s)
	testenv.Check(t, err)
	return b
}

func TestPayloads(t *testing.T) {
	want := map[ID]string{
		CallNumbers: "\x03911\x03112", Geospatial: "\x00\x00", Civic: "\x00\x00\x06US\x01\x02CA",
		AlertURI: "http://a/", EmergencyNAI: "sos@b",
		table: "\x03sos\x1dsip:a@b;transport=tcp;tel:911", table + 1: "\x03PWD\x01x",
	}
	var read Info
	for _, id := range IDs(table) {
		payload, err := campus.Encode(id, table)
		if err != nil || string(payload) != want[id] {
			t.Errorf("%d is %q, %v; want %q", id, payload, err, want[id])
		}
		testenv.Check(t, read.Decode(id, table, payload))
	}
	if !reflect.DeepEqual(read, campus) {
		t.Errorf("read back %+v", read)
	}
}

// The vector is the Sydney Opera House, as hostap's tests have it.
func TestLCIBitOrder(t *testing.T) {
	payload := unhex(t, "001052834d12efd2b08b9b4bf1cc2c000041")
	var i Info
	testenv.Check(t, i.Decode(Geospatial, table, payload))
	if p := i.Location; math.Abs(*p.Latitude+33.8570095) > 1e-7 || math.Abs(*p.Longitude-151.2152005) > 1e-7 || *p.Altitude != 11.19921875 {
		t.Errorf("read %v at %v m", p, *p.Altitude)
	}
	if lci := [16]byte(payload[2:]); toIEEE(fromIEEE(lci)) != lci {
		t.Errorf("wrote %x", toIEEE(fromIEEE(lci)))
	}
}

func TestLongAddressKeepsTheStreet(t *testing.T) {
	long := Info{Location: location.Location{Civic: location.Civic{Country: "US", Street: "Pine", Details: strings.Repeat("x", 250), Room: "3"}}}
	payload, err := long.Encode(Civic, table)
	testenv.Check(t, err)
	var read Info
	testenv.Check(t, read.Decode(Civic, table, payload))
	if want := (location.Civic{Country: "US", Street: "Pine", Room: "3"}); read.Location.Civic != want {
		t.Errorf("read %v", read.Location)
	}
}

func TestMalformedChangesNothing(t *testing.T) {
	for id, payload := range map[ID]string{
		CallNumbers: "\x04911", Geospatial: "\x00\x01x", Civic: "\x00\x00\x05US\x01\x02C", AlertURI: "\xff",
		EmergencyNAI: "sos\nSET", table: "\x03sos", table + 1: "\x03PWD",
	} {
		if read := campus; read.Decode(id, table, []byte(payload)) == nil || !reflect.DeepEqual(read, campus) {
			t.Errorf("%d: %q was taken: %+v", id, payload, read)
		}
	}
}

func TestInterworking(t *testing.T) {
	want := Interworking{Type: EmergencyOnly, Reachable: true, Unauthenticated: true}
	beacon := want.Element().Append([]byte("\x00\x03SOS"))
	elements, err := ParseElements(append(beacon, 221, 9))
	if got, _ := FindInterworking(elements); got != want || err == nil || string(beacon[5:]) != "\x6b\x01\xc5" {
		t.Errorf("%x reads as %+v, %v", beacon, got, err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, id := range IDs(table) {
		payload, _ := campus.Encode(id, table)
		f.Add(uint16(id), payload)
	}
	f.Add(uint16(Geospatial), unhex(f, "001052834d12efd2b08b9b4bf1cc2c000041"))
	f.Fuzz(func(t *testing.T, id uint16, payload []byte) {
		var i Info
		if i.Decode(ID(id), table, payload) == nil {
			testenv.Check(t, i.Location.Check())
		}
		elements, _ := ParseElements(payload)
		FindInterworking(elements)
	})
}
