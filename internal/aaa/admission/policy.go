package admission

import (
	"cmp"
	"strings"
)

// Status is the WiMAX Authorization-Status.
type Status uint32

// These are all the values that have a meaning.
const (
	Authorised Status = iota
	NotAuthorised
	Unsubscribed
)

// Known reports whether a status is to be heeded.
func (s Status) Known() bool { return s <= Unsubscribed }

// Proof is how a device was authenticated.
type Proof string

// FreeRADIUS uses the same words.
const (
	NoProof      Proof = "none"
	ByPublic     Proof = "public"     // the credentials that the access point advertises
	ByDevice     Proof = "device"     // a device certificate
	BySubscriber Proof = "subscriber" // credentials that this site's server knows
	ByHome       Proof = "home"       // a roaming partner's server has accepted it
)

// Subscription is what the site's own records say of an account.
type Subscription string

// Where the records are silent it is empty.
const (
	Valid  Subscription = "valid"
	Lapsed Subscription = "lapsed" // no credit, expired or locked
)

// Attempt is one finished authentication.
type Attempt struct {
	Outer        string // the outer identity
	Proof        Proof
	Subscription Subscription
	// Inner is the identity that was proved within a tunnel, and Certificate the common name of the device's.
	Inner, Certificate string
	HomeStatus         *Status
	// Earlier is that of the emergency entry which this attempt re-authenticates.
	Earlier *Status
}

// Verdict is what becomes of an attempt.
type Verdict string

// FreeRADIUS uses the same words.
const (
	Unchanged Verdict = "unchanged" // not our business
	Reject    Verdict = "reject"
	Accept    Verdict = "accept"  // with the emergency QoS profile beside its own
	Limit     Verdict = "limit"   // hot-lined
	Restore   Verdict = "restore" // back to normal service
)

// Decision is the policy's answer.
type Decision struct {
	Verdict Verdict
	// Status and Who go with Accept and Limit. Who is empty if nobody in particular was authenticated.
	Status Status
	Who    string
	// Why and Malformed go with Reject.
	Why       string
	Malformed bool
}

// Policy is the operator's choices.
type Policy struct {
	PublicIdentity string
	// Unsubscribed lets in those who have no subscription.
	Unsubscribed bool
}

// Decide is the whole policy, for RADIUS and Diameter alike.
func (p Policy) Decide(a Attempt) Decision {
	identity, err := parseIdentity(a.Outer)
	switch emergency := identity.Emergency || p.PublicIdentity != "" && a.Outer == p.PublicIdentity; {
	case err != nil:
		return Decision{Verdict: Reject, Why: err.Error(), Malformed: true}
	case emergency, a.Proof == ByPublic: // FreeRADIUS may still have public credentials that we have given up
		return p.enter(a, identity)
	case a.Earlier == nil || a.Proof == NoProof:
		return Decision{Verdict: Unchanged}
	case *a.Earlier == Authorised:
		return Decision{Verdict: Restore}
	}
	return refuse("a limited entry cannot become normal service")
}

func (p Policy) enter(a Attempt, identity Identity) Decision {
	switch a.Proof {
	case ByPublic:
		return p.admit(Unsubscribed, "")
	case ByDevice:
		return p.enterDevice(a, identity)
	case BySubscriber:
		inner, _ := parseIdentity(a.Inner) // it may be decorated too
		return p.admit(cmp.Or(a.Subscription, Valid).status(), cmp.Or(inner.Name, a.Certificate, identity.Name))
	case ByHome:
		status := Authorised
		if a.HomeStatus != nil && a.HomeStatus.Known() {
			status = *a.HomeStatus
		}
		return p.admit(status, identity.Name)
	}
	return refuse("authentication failed")
}

// enterDevice lets a device have the subscription of a MAC only if its certificate names that MAC.
func (p Policy) enterDevice(a Attempt, identity Identity) Decision {
	name, _, _ := strings.Cut(a.Certificate, " ") // a model may follow
	certified, hasMAC := ParseStation(name)
	switch claimed, claims := ParseStation(identity.user()); {
	case !hasMAC || !claims:
		return p.admit(Unsubscribed, a.Certificate)
	case claimed != certified:
		return refuse("the certificate is another device's")
	}
	return p.admit(a.Subscription.status(), a.Certificate)
}

func (s Subscription) status() Status {
	switch s {
	case Valid:
		return Authorised
	case Lapsed:
		return NotAuthorised
	}
	return Unsubscribed
}

func (p Policy) admit(status Status, who string) Decision {
	if !printable(who) {
		who = ""
	}
	switch {
	case status == Authorised:
		return Decision{Verdict: Accept, Status: status, Who: who}
	case status == Unsubscribed && !p.Unsubscribed:
		return refuse("entry without a subscription is not allowed")
	}
	return Decision{Verdict: Limit, Status: status, Who: who}
}

func refuse(why string) Decision { return Decision{Verdict: Reject, Why: why} }
