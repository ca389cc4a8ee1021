package radiusclient

import (
	"testing"

	"layeh.com/radius"
	"layeh.com/radius/rfc2869"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

var secret = []byte("secret")

func TestOnlyGenuineAnswersAreTaken(t *testing.T) {
	request := radius.New(radius.CodeAccessRequest, secret)
	sent, err := encodeSigned(request)
	testenv.Check(t, err)
	sign := func(p *radius.Packet) {
		p.Set(rfc2869.MessageAuthenticator_Type, make([]byte, 16))
		p.Set(rfc2869.MessageAuthenticator_Type, signature(*p, request.Authenticator))
	}
	for name, change := range map[string]func(*radius.Packet){
		"genuine":            sign,
		"unsigned":           func(*radius.Packet) {},
		"changed":            func(p *radius.Packet) { sign(p); AddVendor(p, WiMAX, 105, make([]byte, 4)) },
		"of another secret":  func(p *radius.Packet) { p.Secret = []byte("other"); sign(p) },
		"to another request": func(p *radius.Packet) { p.Identifier++; sign(p) },
		"of another kind":    func(p *radius.Packet) { p.Code = radius.CodeCoAACK; sign(p) },
	} {
		reply := request.Response(radius.CodeAccessAccept)
		change(reply)
		wire, err := reply.Encode()
		testenv.Check(t, err)
		if _, genuine := verify(wire, sent, secret); genuine != (name == "genuine") {
			t.Errorf("an answer that is %s is taken: %v", name, genuine)
		}
	}
}

func FuzzAnswer(f *testing.F) {
	p := radius.New(radius.CodeAccessAccept, secret)
	AddVendor(p, WiMAX, 105, make([]byte, 4))
	seed, _ := p.MarshalBinary()
	f.Add(seed)
	sent, _ := encodeSigned(&radius.Packet{Code: radius.CodeAccessRequest, Identifier: p.Identifier, Secret: secret})
	f.Fuzz(func(t *testing.T, wire []byte) {
		if _, genuine := verify(wire, sent, secret); genuine {
			t.Fatal("it is taken without the secret")
		}
		if p, err := radius.Parse(wire, secret); err == nil {
			for v := range Vendors(p) {
				if len(v.Value) > len(wire) {
					t.Fatalf("%+v is longer than its packet", v)
				}
			}
		}
	})
}
