package admission

import (
	"cmp"
	"strings"
)

// Status is the WiMAX Authorization-Status.
type Status uint32

// These are all the defined values.
const (
	Authorised Status = iota
	NotAuthorised
	Unsubscribed
)

// Known reports whether the status is one of the defined values. Any other is ignored.
func (s Status) Known() bool { return s <= Unsubscribed }

// Proof is how a device was authenticated.
type Proof string

// FreeRADIUS's configuration uses the same words.
const (
	NoProof      Proof = "none"
	ByPublic     Proof = "public"     // the credentials that the access point advertises
	ByDevice     Proof = "device"     // a device certificate
	BySubscriber Proof = "subscriber" // credentials that this site's server knows
	ByHome       Proof = "home"       // a roaming partner's server has accepted the device
)

// Subscription is what the site's own records say of an account.
type Subscription string

// The subscription is empty if the records say nothing.
const (
	Valid  Subscription = "valid"
	Lapsed Subscription = "lapsed" // no credit, expired or locked
)

// Attempt is one finished authentication.
type Attempt struct {
	Outer        string // the outer identity
	Proof        Proof
	Subscription Subscription
	// Inner is the identity that was authenticated inside the EAP tunnel. Certificate is the common name in the device's certificate.
	Inner, Certificate string
	HomeStatus         *Status
	// Earlier is the status of the emergency session that this attempt re-authenticates, if there is one.
	Earlier *Status
}

// Verdict is what FreeRADIUS should do with an attempt.
type Verdict string

// FreeRADIUS's configuration uses the same words.
const (
	Unchanged Verdict = "unchanged" // not a request for emergency access
	Reject    Verdict = "reject"
	Accept    Verdict = "accept"  // normal service, plus the emergency QoS profile
	Limit     Verdict = "limit"   // emergency service only ("hot-lined" in WiMAX)
	Restore   Verdict = "restore" // back to normal service
)

// Decision is the policy's answer.
type Decision struct {
	Verdict Verdict
	// Status and Who are set with Accept and Limit. Who is empty if no particular user or device was authenticated.
	Status Status
	Who    string
	// Why and Malformed are set with Reject.
	Why       string
	Malformed bool
}

// Policy is the operator's choices.
type Policy struct {
	PublicIdentity string
	// Unsubscribed admits devices that have no subscription.
	Unsubscribed bool
}

// Decide returns the decision on an attempt. RADIUS and Diameter both use it.
func (p Policy) Decide(a Attempt) Decision {
	identity, err := parseIdentity(a.Outer)
	switch emergency := identity.Emergency || p.PublicIdentity != "" && a.Outer == p.PublicIdentity; {
	case err != nil:
		return Decision{Verdict: Reject, Why: err.Error(), Malformed: true}
	case emergency, a.Proof == ByPublic: // FreeRADIUS may still accept public credentials that are no longer configured here.
		return p.decideEmergency(a, identity)
	case a.Earlier == nil || a.Proof == NoProof:
		return Decision{Verdict: Unchanged}
	case *a.Earlier == Authorised:
		return Decision{Verdict: Restore}
	}
	return reject("limited emergency access cannot become normal service")
}

func (p Policy) decideEmergency(a Attempt, identity Identity) Decision {
	switch a.Proof {
	case ByPublic:
		return p.admit(Unsubscribed, "")
	case ByDevice:
		return p.decideDevice(a, identity)
	case BySubscriber:
		inner, _ := parseIdentity(a.Inner) // The inner identity may be decorated too.
		return p.admit(cmp.Or(a.Subscription, Valid).status(), cmp.Or(inner.Name, a.Certificate, identity.Name))
	case ByHome:
		status := Authorised
		if a.HomeStatus != nil && a.HomeStatus.Known() {
			status = *a.HomeStatus
		}
		return p.admit(status, identity.Name)
	}
	return reject("authentication failed")
}

// decideDevice grants a device the subscription of a MAC address only if its certificate names that address.
func (p Policy) decideDevice(a Attempt, identity Identity) Decision {
	name, _, _ := strings.Cut(a.Certificate, " ") // A model name may follow the address.
	certified, hasMAC := ParseStation(name)
	switch claimed, claims := ParseStation(identity.user()); {
	case !hasMAC || !claims:
		return p.admit(Unsubscribed, a.Certificate)
	case claimed != certified:
		return reject("the certificate belongs to another device")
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
		return reject("access without a subscription is not allowed")
	}
	return Decision{Verdict: Limit, Status: status, Who: who}
}

func reject(why string) Decision { return Decision{Verdict: Reject, Why: why} }
