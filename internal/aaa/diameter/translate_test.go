package diameter

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"layeh.com/radius"
	"layeh.com/radius/rfc2865"

	"github.com/emsvc/emsvc/internal/aaa/radiusclient"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

var accessPoint = &Node{Config: Config{Host: "ap.example", Realm: "example"}}

func identityResponse(t testing.TB, more ...*diam.AVP) []byte {
	wire, err := accessPoint.Request(EAP, CommandEAP, "s", "example.org", "").With(Octets(EAPPayload, "\x02\x00\x00\x08\x01sos")).With(more...).Serialize()
	testenv.Check(t, err)
	return wire
}

func TestRequestsAreTranslatedOrBlamed(t *testing.T) {
	m, err := Read(bytes.NewReader(identityResponse(t, withVendor(TGPP, Octets(avp.UserName, "a vendor's")))))
	testenv.Check(t, err)
	if p, _, _ := toRADIUS(m); rfc2865.UserName_GetString(p) != "sos" || rfc2865.NASIdentifier_GetString(p) != "ap.example" {
		t.Errorf("the request is %+v", p)
	}
	if p, result, failed := toRADIUS(m.With(Octets(avp.CallingStationID, strings.Repeat("a", 254)))); p != nil || result != diam.InvalidAVPValue || failed != avp.CallingStationID {
		t.Errorf("the result is %d, for AVP %d", result, failed)
	}
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	const version, length, firstAVPLength = 0, 1, diam.HeaderLength + 6
	for _, at := range []int{version, length, firstAVPLength} {
		wire := identityResponse(t)
		wire[at] = 0xFF
		if _, err := Read(bytes.NewReader(wire)); !errors.Is(err, errMalformed) {
			t.Errorf("with byte %d spoilt the error is %v", at, err)
		}
	}
}

func TestOnlyKnownStatusesArePassedOn(t *testing.T) {
	for value, want := range map[string]int{"\x00\x00\x00\x02": 1, "\x00\x00\x00\x03": 0, "\x02": 0} {
		accept := radius.New(radius.CodeAccessAccept, nil)
		radiusclient.AddVendor(accept, radiusclient.WiMAX, statusAttribute, []byte(value))
		if avps := profile(accept); len(avps) != want {
			t.Errorf("status %x gives %v", value, avps)
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add(identityResponse(f, Octets(avp.ProxyInfo, "x"), Octets(avp.UserName, "sos")))
	f.Fuzz(func(t *testing.T, wire []byte) {
		m, err := Read(bytes.NewReader(wire))
		if err != nil {
			return
		}
		_, err = accessPoint.Answer(m, diam.Success).Serialize()
		testenv.Check(t, err)
		if p, _, _ := toRADIUS(m); p != nil {
			_, err = p.Encode()
			testenv.Check(t, err)
		}
	})
}
