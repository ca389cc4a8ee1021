// Package location represents an emergency caller's location: a civic address (RFC 5139), a WGS 84 position, or both.
//
// It validates locations ([Location.Check]), compares them ([Location.Contradicts], [Location.Beyond]), and merges a
// more exact one into a less exact one ([Location.Refine]). It also reads and writes the binary formats of DHCP and
// LLDP-MED: an [LCI] for a position (RFC 6225), and [EncodeCivic] and [DecodeCivic] for an address (RFC 4776).
//
// # Concurrency
//
// Locations are plain values, and the package starts no goroutines. Copies of a [Position] share the numbers that
// its pointers refer to, so replace a pointer instead of writing through it.
package location
