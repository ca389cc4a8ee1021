// Package locdb is a site's wiremap: it finds an emergency caller's location from the ports that the call came through.
//
// It has two sources. A [DB] holds the ports and locations that the site's nodes have reported. [Places] is the
// operator's database of switch ports, access points and subnets, and takes precedence. [DB.Resolve] verifies a
// call's chain of hops and combines both sources. What a terminal or an unenrolled relay says is only a claim: it
// is used if it agrees with the verified location, and is marked as unverified. An [Auditor] finds missing and
// conflicting locations before a call depends on them.
//
// # Concurrency
//
// DB and Places are safe for concurrent use. One mutex guards a DB's tables. It is never held during file I/O, or
// while a function of a [Query], a [Site] or an Auditor runs. A DB keeps and returns slices of [Port] without copying
// them, so do not change one. The package starts no goroutines.
package locdb
