package locdb_test

import (
	"fmt"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/location"
	"github.com/emsvc/emsvc/locdb"
)

// A call from a known port gets that port's room. A hop with a wrong tag gets only the site's address.
func Example() {
	const connection chain.ConnectionID = 0x2a
	node, key := chain.MAC{2, 0, 0, 0, 0, 1}, chain.Key{1, 2, 3}
	site := locdb.Site{Default: location.Location{Civic: location.Civic{Country: "US", City: "Boulder", Street: "Pine Street", Number: "12"}}}

	var db locdb.DB // Use locdb.Open for a database that is kept in a file.
	room := location.Location{Civic: location.Civic{Floor: "3", Room: "301"}}
	db.Report(node, []locdb.Port{{Number: 7, Name: "eth7", Medium: chain.MediumEthernet, Own: true, Location: room}})

	hop := chain.Hop{Node: node, Port: 7, Medium: chain.MediumEthernet, Edge: true}
	for _, taggedWith := range []chain.Key{key, {9, 9, 9}} {
		found := db.Resolve(locdb.Query{
			Site: site, Connection: connection, Chain: chain.Chain{}.Push(hop, taggedWith, connection),
			Key: func(hop chain.Hop) (chain.Key, bool) { return key, hop.Node == node },
		})
		fmt.Printf("%s (%s)\n", found.Place, found.Method)
	}
	// Output:
	// 12 Pine Street, floor 3, room 301, Boulder, US (Wiremap)
	// 12 Pine Street, Boulder, US (Default)
}
