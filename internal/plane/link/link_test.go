package link

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/plane/sitekey"
)

var (
	ours, theirs = sitekey.NewSecret(sitekey.Key{1}), sitekey.NewSecret(sitekey.Key{2})
	pona, relay  = chain.MAC{2, 0, 0, 0, 0, 1}, chain.MAC{2, 0, 0, 0, 0, 2}
)

func announcement() Announcement {
	a := Announcement{Origin: pona, Sequence: 7, Beat: 9, Site: ours.Keys()}
	a.Sign(ours.Signer)
	return a
}

// hello is signed by holder, whether or not that is the node which it names.
func hello(holder chain.MAC) Hello {
	h := Hello{
		Advert:       Advert{Node: relay, Session: 3, Counter: 4, Rank: 1, Metric: 100, Trusted: true, Origin: pona, Sequence: 7},
		Announcement: announcement(),
	}
	credentials := ours.Enroll(holder, sitekey.FirstKeyNumber)
	h.Sign(credentials.Certificate, sitekey.NewSigner(credentials.IdentitySeed))
	return h
}

var examples = []struct {
	Message
	size int
}{
	{Solicit{}, 48},
	{Probe{}, 48},
	{Offer{Rank: 2, Node: relay, Port: 3, SiteKey: ours.Keys().Sealing}, 48},
	{hello(relay), 361},
	{Hello{Advert: hello(relay).Advert, Announcement: announcement()}, 194},
	{Hello{Advert: Advert{Node: relay, Rank: NoRank, Metric: Unreachable}}, 47},
	{Challenge{Nonce: [16]byte{1, 2}}, 17},
	{Proof{Counter: 5, Signature: sitekey.Signature{6}}, 69},
	{Request{Exceed: true, Announcement: announcement()}, 149},
	{Revocations{ours.Revoke(relay, 1), ours.Revoke(pona, 9)}, 144},
	{Page{Origin: pona, Sequence: 7, Counter: 8, Tags: [PageTags][8]byte{{1}, {2}}, Signature: sitekey.Signature{3}}, 471},
	{Notice{Counter: 1, Serving: true, Origin: pona, Manifest: FileOf([]byte("m")), Clock: 2, Held: 3, Active: 1}, 111},
	{Ask{Cookie: Cookie{1}, File: FileOf([]byte("a")), Pieces: []uint16{0, 7}}, 50},
	{Cookie{1}, 9},
}

func TestRoundTrip(t *testing.T) {
	for _, want := range examples {
		b := want.Encode()
		if len(b) != want.size {
			t.Errorf("%T is %d bytes, want %d", want.Message, len(b), want.size)
		}
		for _, b := range [][]byte{b, append(b, "from a later version"...)} {
			if got, err := Decode(b); err != nil || !reflect.DeepEqual(got, want.Message) {
				t.Errorf("got %+v, %v; want %+v", got, err, want.Message)
			}
		}
	}
}

func wantMalformed(t *testing.T, b []byte) {
	t.Helper()
	if got, err := Decode(b); got != nil || !errors.Is(err, ErrMalformed) {
		t.Fatalf("%x: got %+v, %v; want no message and %v", b, got, err, ErrMalformed)
	}
}

func TestMalformed(t *testing.T) {
	for _, m := range examples[2:] { // the questions are all padding
		for b, size := m.Encode(), 0; size < len(b); size++ {
			wantMalformed(t, b[:size])
		}
	}
	wantMalformed(t, bytes.Repeat([]byte{0xFF}, chain.MaxPayload))

	otherOrigin, otherSequence := hello(relay), hello(relay)
	otherOrigin.Origin = relay
	otherSequence.Sequence++
	wantMalformed(t, otherOrigin.Encode())
	wantMalformed(t, otherSequence.Encode())
}

func TestSignaturesCoverEveryByte(t *testing.T) {
	accepted := func(h Hello) bool {
		return h.Signed() && h.Voucher.Certificate.IssuedBy(ours.Public()) && h.Announcement.Genuine()
	}
	original := hello(relay)
	if !accepted(original) {
		t.Fatal("the original is not accepted")
	}
	for i := range original.Encode() {
		b := original.Encode()
		b[i] ^= 1
		m, _ := Decode(b)
		if h, ok := m.(Hello); ok && accepted(h) {
			t.Errorf("accepted with byte %d changed", i)
		}
	}
}

func TestNobodySignsForAnother(t *testing.T) {
	if hello(pona).Signed() {
		t.Error("one node's certificate vouches for another's advert")
	}
	a := announcement()
	a.Sign(theirs.Signer)
	if a.Genuine() {
		t.Error("one site's key signs another's announcement")
	}
}

func TestAnnouncementOrder(t *testing.T) {
	oldestFirst := []Announcement{{Sequence: 1, Beat: 1}, {Sequence: 1, Beat: 9}, {Sequence: 2}}
	for i, a := range oldestFirst {
		for j, b := range oldestFirst {
			if got := a.Compare(b); (got < 0) != (i < j) || (got > 0) != (i > j) {
				t.Errorf("%d against %d: got %d", i, j, got)
			}
		}
	}
}

func TestRequestAsksForAtMostOneStep(t *testing.T) {
	same, next := Request{Announcement: announcement()}, Request{Exceed: true, Announcement: announcement()}
	if same.Wanted() != 7 || next.Wanted() != 8 {
		t.Errorf("got %d and %d, want 7 and 8", same.Wanted(), next.Wanted())
	}
}

func FuzzDecode(f *testing.F) {
	for _, m := range examples {
		f.Add(m.Encode())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Decode(b)
		if err != nil {
			wantMalformed(t, b)
		} else if again, err := Decode(m.Encode()); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}
