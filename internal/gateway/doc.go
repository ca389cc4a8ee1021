// Package gateway makes emsvc emergency calls on behalf of phones that cannot make them themselves.
// It keeps the callers, finds out where each is connected, and limits how many calls each may make.
//
// A phone reaches the gateway through a [Front], which speaks the phone's protocol. Package sipphone is the front for
// SIP phones, and this package knows no SIP. A front checks a request with [Gateway.Admit], and passes it to
// [Gateway.Dial] or [Gateway.SendText].
//
// Each call gets a line: a terminal that calls on behalf of the phone, and then stays for the PSAP's callback.
// The terminal's frames go through a [Network], which package lan implements.
//
// # Concurrency
//
// The gateway's lock guards only the list of lines, and is never held while a terminal or a front is called.
// One goroutine at a time drives a line: it reads the terminal's events, and changes the line's state. That is the
// front's goroutine until the call is answered, and then the line's own. Other goroutines read the line's atomic fields.
//
// The goroutines that serve all lines are tasks under one supervisor. The goroutines of a single line run under
// [Gateway.Guard] instead, so that a panic ends that line's call and no other.
package gateway
