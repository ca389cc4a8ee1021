package location_test

import (
	"fmt"

	"github.com/emsvc/emsvc/location"
)

// A port's floor and room are completed from the building's address.
func Example() {
	building := location.Location{Civic: location.Civic{Country: "US", State: "CO", City: "Boulder", Street: "Pine Street", Number: "12"}}
	port := location.Location{Civic: location.Civic{Floor: "3", Room: "301"}}

	caller := building.Refine(port)
	fmt.Println(caller)
	fmt.Println("valid:", caller.Check() == nil)

	claim := location.Location{Civic: location.Civic{Street: "Pine St.", Floor: "4"}}
	fmt.Println("the claim is", caller.Contradicts(claim))
	// Output:
	// 12 Pine Street, floor 3, room 301, Boulder, CO, US
	// valid: true
	// the claim is of another floor
}

// A position fits in the 16 bytes that DHCP and LLDP-MED carry.
func ExamplePosition_LCI() {
	lci := location.Position{Latitude: new(40.015), Longitude: new(-105.2705)}.LCI()

	decoded := lci.Position()
	fmt.Printf("%d bytes: %.4f, %.4f\n", len(lci), *decoded.Latitude, *decoded.Longitude)
	// Output: 16 bytes: 40.0150, -105.2705
}
