package connection

import (
	"crypto/ecdh"
	"encoding/hex"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

// vector reads a test vector from docs/reference/protocol.md. Its name starts a line, and indented lines continue it.
func vector(t *testing.T, name string) (b []byte) {
	t.Helper()
	page, err := os.ReadFile("../../../docs/reference/protocol.md")
	wantError(t, err, nil)
	_, block, _ := strings.Cut(string(page), "```vectors")
	_, rest, found := strings.Cut(strings.ReplaceAll(block, "\n ", " "), "\n"+name+" ")
	digits, _, _ := strings.Cut(rest, "\n")
	b, err = hex.DecodeString(strings.ReplaceAll(digits, " ", ""))
	if err != nil || !found {
		t.Fatalf("vector %s is missing or not hexadecimal", name)
	}
	return b
}

func vectorFrame(t *testing.T, name string) chain.Frame {
	t.Helper()
	f, err := chain.Decode(vector(t, name))
	wantError(t, err, nil)
	return f
}

func wantFrame(t *testing.T, name string, f chain.Frame) {
	t.Helper()
	f.Chain = nil
	b, err := f.AppendBinary(nil)
	wantError(t, err, nil)
	equal(t, name, b, vector(t, name))
}

func vectorKeys(t *testing.T) Keys {
	return Keys{SiteKeyNumber: 1, Encapsulated: sitekey.Key(vector(t, "enc")), Secret: sitekey.Key(vector(t, "secret"))}
}

func TestKeyVectors(t *testing.T) {
	private := func(name string) *ecdh.PrivateKey {
		key, err := ecdh.X25519().NewPrivateKey(vector(t, name))
		wantError(t, err, nil)
		return key
	}
	equal(t, "site-public", private("site-private").PublicKey().Bytes(), vector(t, "site-public"))
	equal(t, "enc", private("ephemeral").PublicKey().Bytes(), vector(t, "enc"))
	keys, err := AcceptKeys(vectorFrame(t, "set-up"), func(uint8) *ecdh.PrivateKey { return private("site-private") })
	wantError(t, err, nil)
	equal(t, "keys", keys, vectorKeys(t))
}

func TestLinkVectors(t *testing.T) {
	offer := link.Offer{Rank: 1, Node: lobby.Node, Port: lobby.Port, SiteKey: sitekey.SealingKey{Number: 1, Key: sitekey.Key(vector(t, "site-public"))}}
	wantFrame(t, "solicit", chain.Frame{Kind: chain.Link, Connection: 0x0102030405060708, Payload: link.Solicit{}.Encode()})
	wantFrame(t, "offer", chain.Frame{Kind: chain.Link, Connection: 0x0102030405060708, Payload: offer.Encode()})
}

func TestChainVector(t *testing.T) {
	key, id := chain.Key(vector(t, "hop-key")), vectorKeys(t).ID()
	older := chain.Hop{Node: lobby.Node, Port: 1, Medium: chain.MediumEthernet, KeyNumber: 1, Digest: 0x0A0B0C0D, Source: chain.MAC{2, 0, 0, 0, 0, 0xAA}, Edge: true}
	newer := chain.Hop{Node: attic.Node, Port: 5, Medium: chain.MediumEthernet, KeyNumber: 1, Source: lobby.Node, VLAN: 100}
	equal(t, "chain", chain.Chain{}.Push(older, key, id).Push(newer, key, id), vector(t, "chain"))
}

func TestConnectionVectors(t *testing.T) {
	n := &network{T: t, now: time.Unix(1e9, 0), terminal: end{Conn: Dial(vectorKeys(t))}, pona: end{Conn: Accept(vectorKeys(t))}}
	n.terminal.epoch, n.pona.epoch = 0x1111111111111111, 0x2222222222222222
	n.moveTo(lobby)
	down := func(name string) {
		t.Helper()
		wantFrame(t, name, n.only(n.pona))
		wantError(t, n.toTerminal(vectorFrame(t, name)), nil)
	}

	request := Message{Type: Call, CallID: 1, Target: "112", Formats: []Format{pcmu}}
	equal(t, "call", request.encode(), vector(t, "call"))
	n.terminal.Send(request)
	wantFrame(t, "set-up", n.only(n.terminal))
	wantError(t, n.toPONA(through(lobby, vectorFrame(t, "set-up"))), nil)
	equal(t, "up", n.pona.messages, []Message{request})
	down("ack")

	proceeding := Message{Type: Proceeding, CallID: 1, Target: "urn:service:sos", Window: 3 * time.Hour}
	n.pona.Send(proceeding)
	down("proceeding")
	equal(t, "down", n.terminal.messages, []Message{proceeding})
	wantError(t, n.toPONA(through(lobby, n.only(n.terminal))), nil)

	wantError(t, n.toTerminal(vectorFrame(t, "challenge")), nil)
	wantFrame(t, "response", n.only(n.terminal))
	wantFrame(t, "unknown", Unknown(vectorFrame(t, "response")))
}
