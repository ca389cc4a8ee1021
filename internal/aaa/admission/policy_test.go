package admission

import (
	"strings"
	"testing"
)

func TestPolicy(t *testing.T) {
	const alice, device, name = "{sm=2}anonymous@example.org", "{sm=2}020000000001@example.org", "02:00:00:00:00:01 Phone"
	open := Policy{PublicIdentity: "sos@example.org", Unsubscribed: true}
	for _, row := range []struct {
		name    string
		attempt Attempt
		verdict Verdict
		status  Status
		who     string
	}{
		{"valid subscription", Attempt{Outer: alice, Proof: BySubscriber, Inner: "alice"}, Accept, 0, "alice"},
		{"decorated within too", Attempt{Outer: alice, Proof: BySubscriber, Inner: "{sm=2}alice"}, Accept, 0, "alice"},
		{"no tunnel", Attempt{Outer: "{sm=2}alice", Proof: BySubscriber}, Accept, 0, "alice"},
		{"a name unfit to pass on", Attempt{Outer: alice, Proof: BySubscriber, Inner: "a\r\nb"}, Accept, 0, ""},
		{"no credit", Attempt{Outer: alice, Proof: BySubscriber, Inner: "alice", Subscription: Lapsed}, Limit, 1, "alice"},
		{"device only", Attempt{Outer: device, Proof: ByDevice, Certificate: name}, Limit, 2, name},
		{"subscribed device", Attempt{Outer: device, Proof: ByDevice, Certificate: name, Subscription: Valid}, Accept, 0, name},
		{"lapsed device", Attempt{Outer: device, Proof: ByDevice, Certificate: name, Subscription: Lapsed}, Limit, 1, name},
		{"a certificate with no MAC", Attempt{Outer: device, Proof: ByDevice, Certificate: "phone", Subscription: Valid}, Limit, 2, "phone"},
		{"a device under a subscriber's name", Attempt{Outer: alice, Proof: ByDevice, Certificate: name, Subscription: Valid}, Limit, 2, name},
		{"another device's certificate", Attempt{Outer: device, Proof: ByDevice, Certificate: "020000000002"}, Reject, 0, ""},
		{"public", Attempt{Outer: "sos@example.org", Proof: ByPublic, Inner: "alice", Subscription: Valid}, Limit, 2, ""},
		{"formerly public", Attempt{Outer: "old@example.org", Proof: ByPublic}, Limit, 2, ""},
		{"roaming", Attempt{Outer: alice, Proof: ByHome}, Accept, 0, "anonymous@example.org"},
		{"roaming without credit", Attempt{Outer: alice, Proof: ByHome, HomeStatus: new(NotAuthorised)}, Limit, 1, "anonymous@example.org"},
		{"an unknown status", Attempt{Outer: alice, Proof: ByHome, HomeStatus: new(Status(7))}, Accept, 0, "anonymous@example.org"},
		{"failed", Attempt{Outer: device, Proof: NoProof, Subscription: Valid}, Reject, 0, ""},
		{"an unknown proof", Attempt{Outer: device, Proof: "trust me"}, Reject, 0, ""},
		{"malformed", Attempt{Outer: "{sm=2", Proof: BySubscriber}, Reject, 0, ""},
		{"ordinary", Attempt{Outer: "alice", Proof: BySubscriber}, Unchanged, 0, ""},
		{"back to normal", Attempt{Outer: "alice", Proof: BySubscriber, Earlier: new(Authorised)}, Restore, 0, ""},
		{"failing to go back", Attempt{Outer: "alice", Proof: NoProof, Earlier: new(Authorised)}, Unchanged, 0, ""},
		{"normal after limited", Attempt{Outer: "alice", Proof: BySubscriber, Earlier: new(Unsubscribed)}, Reject, 0, ""},
		{"emergency again", Attempt{Outer: "sos@example.org", Proof: ByPublic, Earlier: new(Unsubscribed)}, Limit, 2, ""},
	} {
		t.Run(row.name, func(t *testing.T) {
			if d := open.Decide(row.attempt); d.Verdict != row.verdict || d.Status != row.status || d.Who != row.who {
				t.Errorf("got %+v", d)
			}
			want := row.verdict
			if row.status == Unsubscribed {
				want = Reject
			}
			if d := (Policy{PublicIdentity: open.PublicIdentity}).Decide(row.attempt); d.Verdict != want {
				t.Errorf("for subscribers only, got %+v", d)
			}
		})
	}
}

var identities = map[string]string{
	"{sm=2}alice@example.org":           "alice@example.org",
	"{sm=2}@example.org":                "@example.org",
	"{am=1|sm=2|x=y}zoë":                "zoë",
	"{am=1,sm=2}alice":                  "alice",
	"{am=1}{sm=2}{x=y}alice":            "alice",
	"hub.example!{sm=2}alice@a.example": "alice@a.example",

	"": "ordinary", "alice": "ordinary", "{sm=1}alice": "ordinary", "{sm=22}alice": "ordinary", "{xsm=2}alice": "ordinary", "sm=2": "ordinary", "{": "ordinary",

	"{sm=2": "malformed", "{sm=2}": "malformed", "{sm=2alice": "malformed", "alice{sm=2}": "malformed", "{sm=2}a@b@c": "malformed",
	"{sm=2}a@": "malformed", "{sm=2}a\x00": "malformed", "{sm=2}\xff": "malformed", "{sm=2}" + strings.Repeat("a", 248): "malformed",
}

func TestIdentities(t *testing.T) {
	for text, want := range identities {
		identity, err := parseIdentity(text)
		got := identity.Name
		if err != nil {
			got = "malformed"
		} else if !identity.Emergency {
			got = "ordinary"
		}
		if got != want {
			t.Errorf("%q is %q, not %q", text, got, want)
		}
	}
}

func FuzzIdentity(f *testing.F) {
	for text := range identities {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		identity, err := parseIdentity(text)
		if !strings.Contains(text, "sm=2") && (err != nil || identity != Identity{Name: text}) {
			t.Fatalf("an ordinary identity became %+v, %v", identity, err)
		}
		if identity.Emergency && (!strings.HasSuffix(text, "}"+identity.Name) || !printable(identity.Name)) {
			t.Fatalf("the name is %q", identity.Name)
		}
		if d := (Policy{Unsubscribed: true}).Decide(Attempt{Outer: text, Proof: NoProof}); d.Verdict != Reject && d.Verdict != Unchanged {
			t.Fatalf("without proof: %+v", d)
		}
	})
}
