// Package chain encodes and decodes EmSvc frames, which carry emergency calls over Ethernet without IP.
//
// A [Frame] has a header, a [Chain] of hops and a payload. Each node that forwards a frame towards the PONA (the
// node that connects the network to SIP) pushes a [Hop], which records the port that the frame arrived on. The PONA
// verifies the hops to locate the caller, and sends the same chain back as a source route. docs/reference/protocol.md
// describes the format, and [Layer] decodes it with gopacket.
//
// # Concurrency
//
// The package does no I/O and starts no goroutines, and decoding does not allocate. A decoded frame points into
// the buffer that it was decoded from, so do not change that buffer while the frame is in use.
package chain
