// Package locsource learns a node's location from outside its configuration: the civic address from the uplink's
// switch by LLDP-MED, and the position of a moving node from gpsd.
//
// Each source is an optional task, which alone owns its socket and its state. The node's event loop gives a source its
// settings, and reads an immutable report when the source signals a change. Neither side ever waits for the other.
package locsource
