package sip

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
)

// Emergency is the information about a call that is sent to the PSAP.
type Emergency struct {
	Service string // a URN under urn:service:sos, or under urn:service:test.sos
	Token   string // letters and digits; the user part of the Contact, which identifies the caller in a callback
	// LocationToken identifies the caller in location URIs. Unless it is letters and digits, none are sent.
	LocationToken string
	// CallbackNumber is a telephone number that reaches the caller. It is ignored unless it is digits, with an optional
	// leading plus.
	CallbackNumber string
	// Incident is shared by all SIP calls that the caller experiences as one call. It is ignored unless it is letters
	// and digits. Continues is the Call-ID of an earlier call that was cut off.
	Incident, Continues string
	// Number and Languages are self-reported by the caller. They are left out unless they have the form of an E.164
	// number and of language tags.
	Number    string
	Languages []string
	Terminal  chain.MAC
	Admission *Admission // nil unless the device used emergency network access

	Place  location.Location
	Method string            // how Place was found, as PIDF-LO names it
	Claim  location.Position // the terminal's self-reported position
	Chain  []Hop             // nearest the caller first
	Notes  []string          // for the call-taker to read
}

// Hop is one node that the call came through.
type Hop struct {
	Node     chain.MAC
	Port     string
	Medium   chain.Medium
	Verified bool
	Location location.Location
}

const maxLanguages = 8

var (
	servicePattern  = regexp.MustCompile(`^urn:service:(test\.)?sos(\.[a-z0-9-]+)*$`)
	numberPattern   = regexp.MustCompile(`^\+[0-9]{3,15}$`)
	digitsPattern   = regexp.MustCompile(`^\+?[0-9]{3,15}$`)
	callIDPattern   = regexp.MustCompile(`^[A-Za-z0-9@._+-]{1,255}$`)
	languagePattern = regexp.MustCompile(`^[A-Za-z]{2,8}(-[A-Za-z0-9]{1,8}){0,4}$`)
)

func isToken(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool { return (r < '0' || r > '9') && (r < 'A' || r > 'Z') && (r < 'a' || r > 'z') })
}

// LanguageTags returns the first eight tags that are well formed, and so safe in SIP and SDP.
func LanguageTags(tags []string) []string {
	tags = slices.DeleteFunc(slices.Clone(tags), func(tag string) bool { return !languagePattern.MatchString(tag) })
	return tags[:min(len(tags), maxLanguages)]
}

// IsTest reports whether the service is a test (RFC 6881 §15).
func (e Emergency) IsTest() bool { return strings.HasPrefix(e.Service, "urn:service:test.") }

// checked validates the service and the token, and clears the other fields that are not safe in a header.
func (e Emergency) checked() (Emergency, error) {
	if !servicePattern.MatchString(e.Service) || !isToken(e.Token) {
		return e, errors.New("the service is no emergency service, or the token is not letters and digits")
	}
	e.Languages = LanguageTags(e.Languages)
	if !numberPattern.MatchString(e.Number) {
		e.Number = ""
	}
	if !isToken(e.Incident) {
		e.Incident = ""
	}
	e.CallbackNumber, e.Continues = digitsPattern.FindString(e.CallbackNumber), callIDPattern.FindString(e.Continues)
	return e, nil
}
