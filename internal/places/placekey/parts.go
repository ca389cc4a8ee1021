package placekey

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/emsvc/emsvc/chain"
)

const maxPartSize = 255 // This is the limit in LLDP.

// Parts is a key in the columns of a file.
type Parts struct {
	Node     string `json:"node,omitempty"`
	BSSID    string `json:"bssid,omitempty"`
	Chassis  string `json:"chassis,omitempty"`
	Port     string `json:"port,omitempty"`
	Subnet   string `json:"subnet,omitempty"`
	Terminal string `json:"terminal,omitempty"`
	Place    string `json:"place,omitempty"`
}

type part struct {
	name  string
	value *string
}

func (p *Parts) named() [7]part {
	return [...]part{
		{"node", &p.Node}, {"bssid", &p.BSSID}, {"chassis", &p.Chassis}, {"subnet", &p.Subnet},
		{"terminal", &p.Terminal}, {"place", &p.Place}, {"port", &p.Port},
	}
}

// Error says which part of a key is wrong.
type Error struct {
	Part    string // This is the part's name in JSON.
	Problem string
}

func (e *Error) Error() string { return e.Part + ": " + e.Problem }

// Key parses the parts. Exactly one must be set, except that a node or a chassis may also have a port.
func (p Parts) Key() (key Key, err error) {
	var given string
	for _, part := range p.named() {
		switch value := *part.value; {
		case value == "":
		case len(value) > maxPartSize || !utf8.ValidString(value) || strings.ContainsFunc(value, unicode.IsControl) || strings.TrimSpace(value) == "":
			return key, &Error{part.name, fmt.Sprintf("must be one line of text, of at most %d bytes", maxPartSize)}
		case part.name == "port" && given != "node" && given != "chassis":
			return key, &Error{"port", "needs a node or a chassis beside it"}
		case part.name == "port":
		case given != "":
			return key, &Error{part.name, "cannot be combined with " + given + ": a row has one key"}
		default:
			given = part.name
		}
	}
	if given == "" {
		return key, &Error{"key", "give a node, bssid, chassis, subnet, terminal or place"}
	}
	key, err = p.read()
	if err != nil {
		return Key{}, &Error{given, err.Error()}
	}
	return key, nil
}

func (p Parts) read() (_ Key, err error) {
	var mac chain.MAC
	switch {
	case p.Node != "":
		mac, err = ParseMAC(p.Node)
		return Node(mac, strings.TrimSpace(p.Port)), err
	case p.BSSID != "":
		return parseBSSID(p.BSSID)
	case p.Chassis != "":
		return Switch(p.Chassis, p.Port), checkChassis(p.Chassis)
	case p.Subnet != "":
		subnet, _, err := ParseSubnet(p.Subnet, UsualLength4)
		return Subnet(subnet), err
	case p.Terminal != "":
		mac, err = ParseMAC(p.Terminal)
		return Terminal(mac), err
	}
	return Place(p.Place), nil
}

// checkChassis refuses a mistyped MAC, which would otherwise be stored as a host name and never match.
func checkChassis(chassis string) error {
	_, err := ParseMAC(chassis)
	if err == nil {
		return nil
	}
	groups := strings.FieldsFunc(chassis, func(r rune) bool { return r == ':' || r == '-' })
	pairs := len(groups) >= 5 && len(groups) <= 7 && len(chassis) <= 3*len(groups) && len(chassis) >= 3*len(groups)-2 &&
		len(strings.Trim(strings.Join(groups, ""), "0123456789abcdefABCDEF")) <= 1
	if pairs || strings.Contains(chassis, "+") && scientific.MatchString(chassis) {
		return err
	}
	return nil
}

// Parse reads what [Key.String] wrote.
func Parse(text string) (Key, error) {
	var p Parts
	kind, value, _ := strings.Cut(strings.TrimSpace(text), " ")
	kind = strings.ToLower(kind)
	if kind == "node" || kind == "chassis" {
		value, p.Port, _ = strings.Cut(value, " port ")
	}
	for _, part := range p.named() {
		if part.name == kind {
			*part.value = strings.TrimSpace(value)
			return p.Key()
		}
	}
	return Key{}, fmt.Errorf(`%.60q is not a key such as "bssid 02:00:00:00:00:10" or "chassis sw1 port Gi1/0/1"`, text)
}
