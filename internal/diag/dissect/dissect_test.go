package dissect

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/link"
)

var (
	relay = chain.MAC{2, 0, 0, 0, 0, 1}
	hops  = chain.Chain{}.Push(chain.Hop{Node: relay, Port: 1, Edge: true}, chain.Key{}, 0).Push(chain.Hop{Node: chain.MAC{2, 0, 0, 0, 0, 2}, Port: 5}, chain.Key{}, 0)
)

func frame(kind chain.Kind, c chain.Chain, payload ...byte) []byte {
	b, _ := chain.Frame{Kind: kind, Chain: c, Payload: payload}.AppendBinary(nil)
	return b
}

func with(b []byte, at int, value byte) []byte {
	b = slices.Clone(b)
	b[at] = value
	return b
}

var (
	sealed = frame(chain.Up, hops, with(with(make([]byte, 40), 0, 2), 13, 7)...)
	setUp  = with(make([]byte, 80), 0, 1)
	astray = link.Hello{Advert: link.Advert{Sequence: 1}}
	lines  = []struct {
		frame []byte
		want  string
	}{
		{sealed, "up 0000000000000000 sealed counter=7 via 02:00:00:00:00:02/5 < 02:00:00:00:00:01/1"},
		{frame(chain.Link, nil, link.Offer{Rank: 1, Node: relay}.Encode()...), "link 0000000000000000 offer rank=1 node=02:00:00:00:00:01"},
		{frame(chain.Link, nil, link.Ask{Pieces: []uint16{3, 4}}.Encode()...), "ask count=2 piece=3,4"},
		{frame(chain.Down, nil, 3, 0), "down 0000000000000000 unknown"},
		{nil, "MALFORMED: 0 bytes are too few for a header"},
		{with(sealed, 0, 0x46), "subtype 0x46 is another protocol's"},
		{with(sealed, 1, 2), "version 2 is unknown"},
		{with(sealed, 2, 9), "kind 9 is unknown"},
		{with(sealed, 3, 17), "17 hops are more than 16"},
		{with(sealed, 6, 2), "a payload of 552 bytes is more than 480"},
		{sealed[:100], "via 02:00:00:00:00:02/5 MALFORMED: it has 100 bytes, and its header says 152"},
		{frame(chain.Up, nil), "it has no payload"},
		{frame(chain.Up, nil, 4, 0), "payload type 4 is unknown"},
		{frame(chain.Up, nil, 2, 0, 0), "3 bytes are too few for this sealed"},
		{frame(chain.Up, nil, 3, 0), "only a PONA sends unknown"},
		{frame(chain.Down, nil, setUp...), "a set-up cannot go down"},
		{frame(chain.Up, nil, with(setUp, 2, 1)...), "its connection id is not the start of enc"},
		{frame(chain.Up, hops, setUp...), "its handover is not the node and port of the oldest hop"},
		{frame(chain.Link, hops, link.Solicit{}.Encode()...), "a link frame cannot have hops"},
		{frame(chain.Link, nil, 1), "1 bytes are too few for this solicit"},
		{frame(chain.Link, nil, 8, 7), "7 revocations are more than 6"},
		{frame(chain.Link, nil, with(link.Ask{}.Encode(), 45, 33)...), "33 pieces are more than 32"},
		{frame(chain.Link, nil, astray.Encode()...), "name different origins or sequences"},
		{frame(chain.Link, nil, astray.Encode()[:193]...), "193 bytes are too few for this hello"},
	}
)

func TestOneLine(t *testing.T) {
	for _, c := range lines {
		if got := Bytes(c.frame).String(); !strings.HasSuffix(got, c.want) {
			t.Errorf("got  %s\nwant %s", got, c.want)
		}
	}
}

func FuzzBytes(f *testing.F) {
	for _, c := range lines {
		f.Add(c.frame)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		d := Bytes(b)
		if _, err := chain.Decode(b); err != nil && d.Malformed == "" || d.Malformed == "" && d.Message == "" {
			t.Errorf("%x is not explained: %v", b, d)
		}
		if text := d.String() + strings.Join(d.Details(), ""); strings.ContainsFunc(text, unicode.IsControl) {
			t.Errorf("%q is not plain text", text)
		}
		if _, err := json.Marshal(d); err != nil {
			t.Error(err)
		}
	})
}
