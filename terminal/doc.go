// Package terminal makes emergency calls from a device that has a link and nothing else: no account and no IP address.
// It also takes the callbacks and texts of the public safety answering point (PSAP), and receives public alerts.
// [Open] needs CAP_NET_RAW.
//
// # Real calls and tests
//
// Any dial string that is not a test places a real emergency call. That includes a number that is no emergency number,
// and a word that names no service. While you develop a program, dial "test". The number 933 is a test too,
// except in the countries where it is a real emergency number.
//
// # Making a call
//
// A program opens a [Terminal], calls [Terminal.Call], and reads [Terminal.Events] until the call has [Ended].
// During the call it passes 20 ms of audio at a time to [Terminal.Speak], and plays what [Terminal.Audio] delivers.
// Audio is 16-bit mono at 8000 samples a second. The terminal should then stay open until [Terminal.CallbackUntil],
// so that the PSAP can call back.
//
// The terminal finds a node on one of its links, and sends the call through that node to the site's PONA,
// the server that locates the caller and calls the PSAP over SIP.
//
// # Concurrency
//
// Every method of [Terminal] and [Proxy] may be called from any goroutine, also during and after [Terminal.Close].
// The terminal never waits for the program: if a channel is full, the newest events or media are dropped.
// Close closes the channel of [Terminal.Events], so a loop that may run after Close must check for that.
// The media channels are never closed.
//
// Inside the package, one lock guards all protocol state. Terminal.act takes that lock, runs one step,
// and sends the frames and events that result. Netlink queries, disk writes and the parsing of alerts happen
// in other goroutines, outside the lock. The video encoder's lock is taken before it, and the store's lock after it.
package terminal
