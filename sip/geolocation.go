package sip

import (
	"net/netip"
	"strings"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/ecrit/pidf"
)

// addLocation adds the Geolocation headers (RFC 6442), and returns the PIDF-LO part that they refer to, if any.
func (d *draft) addLocation(r *sipmsg.Request, data additionalData, local netip.AddrPort, transport string) (parts []part) {
	var uris, options []string
	if d.Location {
		id := "location." + data.reference
		parts = []part{{contentType: pidfType, id: id, document: data.pidf(d.id).Element()}}
		uris = []string{"cid:" + id}
	}
	if config := d.agent.config; d.References {
		if config.LocationURL != nil {
			if url := config.LocationURL(local.Addr(), d.LocationToken); url != "" {
				uris, options = append(uris, url), append(options, "geolocation-http")
			}
		}
		if uri := d.agent.contact(d.LocationToken, local, transport); config.Locate != nil {
			uris, options = append(uris, uri.String()), append(options, "geolocation-sip")
		}
	}
	if uris == nil {
		return nil
	}
	addHeader(r, "Geolocation", "<"+strings.Join(uris, ">, <")+">")
	if options != nil {
		addHeader(r, "Supported", strings.Join(options, ", "))
	}
	if !d.Place.IsZero() { // This header lets proxies route on the location, which they should not do on a claim alone.
		addHeader(r, "Geolocation-Routing", "yes")
	}
	return parts
}

func (d additionalData) pidf(pseudonym string) pidf.Document {
	return pidf.Document{
		Entity: "pres:" + pseudonym + "@" + d.provider.Domain, DeviceID: "mac:" + strings.ReplaceAll(d.Terminal.String(), ":", ""),
		Time: time.Now(), Place: d.Place, Method: d.Method, Claim: d.Claim, ProvidedBy: d.provider.supplier().ProvidedBy(d.reference),
	}
}

func (p Provider) presentity(local netip.AddrPort, token string, now Presence) pidf.Document {
	document := p.withDefaults(local).supplier().Anonymous(token)
	document.Place, document.Method, document.Claim = now.Place, now.Method, now.Claim
	return document
}

func (p Provider) supplier() pidf.Supplier { return pidf.Supplier(p) }
