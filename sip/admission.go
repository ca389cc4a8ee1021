package sip

import (
	"strconv"

	"github.com/emsvc/emsvc/internal/util/xmltree"
)

const admissionNamespace = "urn:x-emsvc:admission:1"

// Admission describes what was authenticated when the caller's device was given emergency network access.
type Admission struct {
	Status   int    // WiMAX's Authorization-Status: 0 authorised, 1 not authorised, 2 no subscription
	Proof    string // "subscriber", "home", "device" or "public"
	Identity string // may be empty
}

func (a *Admission) element() xmltree.Element {
	e := xmltree.New("admission")
	if a.Identity != "" { // An element with empty text would be left out.
		e = xmltree.Text("admission", a.Identity)
	}
	return e.With("xmlns", admissionNamespace).With("status", strconv.Itoa(a.Status)).With("proof", a.Proof)
}

// subscriptionPhrases describes each [Admission.Status] to the call-taker.
var subscriptionPhrases = map[int]string{
	0: "with a valid subscription.", 1: "with a subscription that is not in good standing.", 2: "without a subscription.",
}

func (a *Admission) comment() string {
	text := "The device with this MAC was let onto the network for an emergency, " + subscriptionPhrases[a.Status]
	switch {
	case a.Identity == "":
		return text + " No identity was authenticated."
	case a.Proof == "device":
		return text + " Its certificate names it " + a.Identity
	case a.Proof == "home":
		return text + " Its home network accepted it. The name that it gave may be an alias: " + a.Identity
	}
	return text + " It authenticated as " + a.Identity
}
