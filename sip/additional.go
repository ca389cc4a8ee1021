package sip

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/ecrit/pidf"
	"github.com/emsvc/emsvc/internal/util/xmltree"
	"github.com/emsvc/emsvc/location"
)

const chainNamespace = "urn:x-emsvc:chain:1"

// Provider identifies the site's operator to a PSAP (RFC 7852 §4.1). Every field has a default.
type Provider struct {
	Name     string `toml:"name"`
	Domain   string `toml:"domain"`
	Contact  string `toml:"contact"` // a URI that is answered at all hours, preferably a tel: URI
	Language string `toml:"language"`
}

var (
	domainPattern  = regexp.MustCompile(`^[A-Za-z0-9-]{1,63}(\.[A-Za-z0-9-]{1,63}){0,8}$`)
	contactPattern = regexp.MustCompile(`^(tel|sips?):[A-Za-z0-9+@.:;=_()-]{1,250}$`)
)

// Check validates the provider. It returns the TOML key of the first invalid field, and the problem.
func (p Provider) Check() (key string, err error) {
	switch {
	case len(p.Name) > 255:
		return "name", fmt.Errorf("longer than %d bytes", 255)
	case p.Domain != "" && !domainPattern.MatchString(p.Domain):
		return "domain", fmt.Errorf("%q is not a domain name such as example.org", p.Domain)
	case p.Contact != "" && !contactPattern.MatchString(p.Contact):
		return "contact", fmt.Errorf("%q is not a URI such as tel:+1-303-555-0100", p.Contact)
	case p.Language != "" && !languagePattern.MatchString(p.Language):
		return "language", fmt.Errorf("%q is not a language tag such as en", p.Language)
	}
	return "", nil
}

func (p Provider) withDefaults(local netip.AddrPort) Provider {
	return Provider{
		Name: cmp.Or(p.Name, p.Domain, "Unnamed access network"), Domain: cmp.Or(p.Domain, "emsvc.invalid"),
		Contact: cmp.Or(p.Contact, "sip:"+local.String()), Language: strings.ToLower(cmp.Or(p.Language, "en")),
	}
}

// Provider returns [Config.Provider] with its defaults filled in, as it is sent to a PSAP.
func (a *Agent) Provider() Provider { return a.config.Provider.withDefaults(a.Address()) }

// additionalData builds the Additional Data blocks of a request (RFC 7852).
type additionalData struct {
	Emergency
	provider  Provider
	reference string
}

type block struct {
	name    string
	element xmltree.Element
}

func (d additionalData) block(name string, children ...xmltree.Element) block {
	return block{name, pidf.Block(name, d.reference, children...)}
}

func (d additionalData) blocks() []block {
	return []block{d.providerInfo(), d.serviceInfo(), d.deviceInfo(), d.comment()}
}

func (d additionalData) providerInfo() block {
	return block{"ProviderInfo", d.provider.supplier().Info(d.reference)}
}

func (d additionalData) serviceInfo() block {
	mobility := "Nomadic"
	if len(d.Chain) > 0 && d.Chain[0].Medium.Radio() {
		mobility = "Mobile"
	}
	return d.block("ServiceInfo", xmltree.Text("ServiceEnvironment", "Unknown"),
		xmltree.Text("ServiceType", "MLTS-local"), xmltree.Text("ServiceMobility", mobility))
}

// deviceInfo builds the DeviceInfo block. The chain goes in its extension point, because RFC 7852 has no block for the
// path that a call took.
func (d additionalData) deviceInfo() block {
	var hops []xmltree.Element
	for _, hop := range d.Chain {
		hops = append(hops, xmltree.New("hop", pidf.Address(hop.Location.Civic), pidf.Shape(hop.Location.Position)).
			With("node", hyphenated(hop.Node)).With("port", hop.Port).
			With("medium", hop.Medium.String()).With("verified", strconv.FormatBool(hop.Verified)))
	}
	children := []xmltree.Element{
		xmltree.Text("UniqueDeviceID", hyphenated(d.Terminal)).With("TypeOfDeviceID", "MAC"),
		xmltree.New("chain", hops...).With("xmlns", chainNamespace),
	}
	if d.Admission != nil {
		children = append(children, d.Admission.element())
	}
	b := d.block("DeviceInfo", children...)
	b.element = pidf.Declare(b.element)
	return b
}

func hyphenated(m chain.MAC) string { return strings.ToUpper(strings.ReplaceAll(m.String(), ":", "-")) }

func (d additionalData) comment() block {
	lines := append([]string{"Caller's location: " + d.Place.String()}, d.Notes...)
	if d.Admission != nil {
		lines = append(lines, d.Admission.comment())
	}
	if d.Claim.Known() {
		lines = append(lines, "The caller's device claims, unverified, to be at "+location.Location{Position: d.Claim}.String())
	}
	if d.Number != "" {
		lines = append(lines, "The caller's device claims, unverified, the number "+d.Number)
	}
	for i, hop := range d.Chain {
		trust := "verified"
		if !hop.Verified {
			trust = "UNVERIFIED"
		}
		lines = append(lines, fmt.Sprintf("Hop %d from the caller (%s): node %s, port %s, %s: %s", i+1, trust, hyphenated(hop.Node), hop.Port, hop.Medium, hop.Location.String()))
	}
	var comments []xmltree.Element
	for _, line := range lines {
		comments = append(comments, xmltree.Text("Comment", line).With("xml:lang", "en"))
	}
	return d.block("Comment", comments...)
}
