package placefile

import (
	"reflect"
	"regexp"
	"strings"
	"unicode"

	"github.com/emsvc/emsvc/location"
)

// field is what a column means.
type field int

const (
	unknown field = iota
	ignored       // The column is known, and is not used.

	// These fields make up the key.
	node
	port
	bssid
	chassis
	subnet
	terminal
	wholeKey   // This is a key as `pona locations show` takes it.
	objectType // In the flat Teams sheet, this says what objectID is.
	objectID
	rangeLow
	rangeHigh
	mask    // This is the subnet's mask.
	masking // In RedSky, this says that the BSSID's last digit is a wildcard.

	// These fields hold the names of named places.
	place // A row with a key refers to this place, and a row without a key defines it.
	within
	addressID // This is the ID of a civic address in Teams.
	defaultID // This is the ID of the location that Teams creates with each civic address.

	numbers
	description
	addressLine
	latitude
	longitude
	altitude
	radius

	// The fields of [location.Civic] follow in their order.
	firstCivic
	fieldCount = firstCivic + 31
)

// names lists the headers for each field, with our own first. If a sheet has several description columns, the one that
// is listed earliest is used.
var names = [fieldCount]string{
	ignored: "ignore, source, revision, PortIDSubType, CompanyTaxId, SkipMapsLookup, EntryHash, Warning, CityAlias, " +
		"TenantId, Confidence, ValidationStatus, NumberOfVoiceUsers, NumberOfTelephoneNumbers, PartnerId, IsDefault, " +
		"OnSiteAlertSettings, Time Zone, ERL Type, Class of Service, Type of Service, Company ID, Customer Code, " +
		"id, pk, model, slug, url, display, display_url, status, created, last_updated, tenant, group, facility, asns, tags, shipping_address, custom_fields",
	node:       "node, node mac, node id, node address, relay, relay mac",
	port:       "port, port id, interface, interface name, ifname, switch port",
	bssid:      "bssid, bssids, bssid mac, ap bssid, radio mac, base radio mac, wap bssid",
	chassis:    "chassis, chassis id, chassis mac, lldp chassis, lldp chassis id, switch mac, switch chassis id",
	subnet:     "subnet, subnets, subnet id, subnet address, ip subnet, cidr",
	terminal:   "terminal, terminal mac, phone mac, endpoint mac, client mac",
	objectType: "NetworkObjectType", objectID: "NetworkObjectIdentifier",
	rangeLow: "ipAddressLow, start ip, ip start, start address", rangeHigh: "ipAddressHigh, end ip, ip end, end address",
	mask: "mask, subnet mask, netmask, prefix length, mask bits", masking: "masking",
	place:     "place, place name, place id, LocationId, location name, ERL, ERL Name, erl_id",
	within:    "within",
	addressID: "CivicAddressId, address id", defaultID: "DefaultLocationId",
	numbers: "numbers, callback, callbacks, callback number, callback numbers, ELIN, ELINs, ELINSettings, " +
		"phone, phone number, phone numbers, telephone",
	description: "NetworkDescription, description, ERLNotes, notes, note, comments, comment",
	addressLine: "address, street address, physical_address, address line, address 1, address line 1, full address",
	latitude:    "latitude, lat", longitude: "longitude, lon, long, lng",
	altitude: "altitude, alt, elevation", radius: "radius, uncertainty, accuracy",
}

// civicNames are other systems' headers for a field of ours.
var civicNames = [][2]string{
	{"country", "CountryOrRegion, country code, country name"},
	{"state", "StateOrProvince, province, state province, state code"},
	{"county", "CountyOrDistrict"},
	{"city", "CityOrTown, town, Community Name, community, municipality, locality"},
	{"neighbourhood", "neighborhood"},
	{"street_predirection", "PreDirectional, Prefix Directional"},
	{"street", "StreetName, road"},
	{"street_suffix", "street type"},
	{"street_postdirection", "PostDirectional"},
	{"number", "HouseNumber, house no, street number"},
	{"number_suffix", "HouseNumberSuffix"},
	{"details", "location, location details, location info, additional info, address 2, address line 2"},
	{"floor", "floor number, level, storey"},
	{"name", "CompanyName, company, Customer Name, organization name"},
	{"postal_code", "zip, ZIP Code, postcode, PostalOrZipCode, zip postal code, ZIP Code Ext"},
	{"building", "building name, bldg"},
	{"unit", "suite, apartment"},
	{"room", "room number, room no, room name"},
	{"seat", "desk, cubicle"},
}

// weakNames are headers that other systems use with several meanings. Such a column is used only if no other column has
// a more specific header for the same thing.
var weakNames = [fieldCount]string{
	chassis:  "switch, switch name, switch host name, switch id, switch ip address, switch ip, device",
	port:     "port name, port number",
	subnet:   "prefix, network, network id, ip range",
	wholeKey: "key",
	place:    "site, site name, scope",
}

// meaning is what a header stands for. Its rank is the header's position in the list for its field, and lower is better.
type meaning struct {
	field field
	rank  int
	weak  bool
}

// ourNames are the headers that an export writes. meanings gives the meaning of each folded header.
var ourNames, meanings = index()

func index() (ours [fieldCount]string, all map[string]meaning) {
	lists, civic := names, reflect.TypeFor[location.Civic]()
	for i := range civic.NumField() {
		tag := civic.Field(i).Tag
		lists[firstCivic+field(i)] = tag.Get("toml") + "," + tag.Get("rfc")
		for _, other := range civicNames {
			if other[0] == tag.Get("toml") {
				lists[firstCivic+field(i)] += "," + other[1]
			}
		}
	}
	all = map[string]meaning{}
	for f := range fieldCount {
		ours[f], _, _ = strings.Cut(lists[f], ",")
		for rank, name := range strings.Split(lists[f], ",") {
			all[fold(name)] = meaning{f, rank, false}
		}
		for rank, name := range strings.Split(weakNames[f], ",") {
			all[fold(name)] = meaning{f, rank, true}
		}
	}
	delete(all, "")
	ours[description], ours[wholeKey] = "description", "key"
	return ours, all
}

// These are the civic fields that need special treatment.
var (
	country, state           = meanings["country"].field, meanings["state"].field
	postalCode, details      = meanings["postalcode"].field, meanings["details"].field
	floor, room, houseNumber = meanings["floor"].field, meanings["room"].field, meanings["number"].field
)

// fold leaves out case, spacing and punctuation.
func fold(header string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, header)
}

// headerDecoration matches the parts of a header that do not change its meaning: a remark such as "(m)", but not
// "(ft)", and the path prefix of flattened JSON.
var headerDecoration = regexp.MustCompile(`(?i)[(\[](m|met(re|er)s|deg(rees)?|°|decimal|wgs ?84|optional|required)[)\]]\s*$|^(location|fields)\.`)

func meaningOf(header string) meaning {
	if header == "_name" { // This is NetBox's sort key, which pads each number with zeros.
		return meaning{field: ignored}
	}
	name := fold(headerDecoration.ReplaceAllString(header, ""))
	if m, ok := meanings[name]; ok {
		return m
	}
	return meanings[strings.TrimSuffix(name, "address")] // Examples are "BSSID address" and "terminal MAC address".
}

func (f field) isKey() bool { return f >= node && f <= rangeHigh && f != port }

func (f field) isLocation() bool { return f >= addressLine }
