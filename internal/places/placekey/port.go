package placekey

import "strings"

// portFamilies are the long names of port types. As on a switch's command line, any prefix of a name stands for it, and
// the first match wins: "Tw" is 2.5 Gbit/s, "Twe" is 25 Gbit/s, and "F" is Fast Ethernet.
var portFamilies = [][]string{
	{"gigabitethernet", "gigethernet", "ge", "gbe"},
	{"fastethernet", "fe"},
	{"ethernet"},
	{"tengigabitethernet", "tengige", "xgigabitethernet", "xge"},
	{"twogigabitethernet", "twogige"},
	{"twentyfivegigabitethernet", "twentyfivegige"},
	{"fivegigabitethernet", "fivegige"},
	{"fortygigabitethernet", "fortygige"},
	{"hundredgigabitethernet", "hundredgige"},
	{"management", "mgmt"},
}

// canonicalPort normalises a port's name, so that its short and long forms are equal.
func canonicalPort(port string) string {
	if mac, err := ParseMAC(port); err == nil {
		return mac.String()
	}
	port = strings.ToLower(strings.Join(strings.Fields(port), ""))
	digit := strings.IndexAny(port, "0123456789")
	if digit <= 0 {
		return port
	}
	name, number := strings.ReplaceAll(port[:digit], "-", ""), port[digit:]
	if port[digit-1] == '-' { // Junos announces ge-0/0/1 by its first unit, ge-0/0/1.0.
		number = strings.TrimSuffix(number, ".0")
	}
	switch name {
	case "port":
		return number
	case "po":
		return "portchannel" + number
	case "", "x", "m": // These are too short to identify a type.
		return port
	}
	for _, family := range portFamilies {
		for _, long := range family {
			if strings.HasPrefix(long, name) {
				return family[0][:3] + number
			}
		}
	}
	return name + number
}
