// Package callback stores the bindings with which a public safety answering point (PSAP) can call an emergency
// caller back.
//
// A caller has no account or telephone number. The PONA, which connects the Layer 2 network to SIP, therefore gives
// the PSAP a random token ([NewToken]) in the call's Contact URI. A [Binding] maps that token to the terminal's
// connection, its keys and its path through the network. It also holds the state of a call in progress, so that the
// call can be resumed after a restart. A [Store] keeps bindings in a file until they expire.
//
// # Concurrency
//
// A Store is safe for concurrent use, with one exception: [Store.Scrub] may run beside lookups, but not beside
// [Store.Put], [Store.Expire] or [Store.Close]. The package starts no goroutines.
package callback
