package placekey

import "strings"

// portFamilies are long names of ports. As on a switch's command line, any start of a name stands
// for it, and the first that fits wins: "Tw" is 2.5 Gbit/s, "Twe" is 25, and "F" is Fast Ethernet.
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

// canonicalPort is the same for a switch's short and long name of a port.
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
	if port[digit-1] == '-' { // Junos announces ge-0/0/1 as its first unit
		number = strings.TrimSuffix(number, ".0")
	}
	switch name {
	case "port":
		return number
	case "po":
		return "portchannel" + number
	case "", "x", "m": // too short to tell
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
