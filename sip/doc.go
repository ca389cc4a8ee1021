// Package sip is a SIP user agent for emergency calls (RFC 6881).
//
// An [Agent] places calls to a public safety answering point (PSAP), with the caller's location (RFC 6442) and
// additional data (RFC 7852), and fails over between routes until one answers. It also takes the PSAP's callbacks,
// sends texts and sensor alarms, follows transfers, and serves location subscriptions. A call can be saved, and
// resumed in another process. With [Config.Phones] set, the agent's peers are SIP phones instead, as in a gateway.
//
// Start with [Listen] and [Agent.Call]. A call needs a [Media]: use [Audio] for voice, or implement your own.
//
// The package uses sipgo's parser and transactions. It has its own dialogs, because sipgo's give up after ten
// provisional responses, and cannot be saved.
//
// # Concurrency
//
// [Agent], [Call] and [Audio] are safe for concurrent use. An [Incoming] belongs to the goroutine that runs
// [Config.Callback]. The functions of a [Config] and the methods of an [Observer], a [Media] and a [Leg] are called
// from several goroutines, including those that read the sockets. Only Config.Callback and Config.Message may block.
//
// A panic in one of the agent's goroutines does not end the process. It is logged and reported as [Crashed], or
// as [MalformedMessage] if a received message was being handled. A socket reader, a probe, a registration or a
// call's location updates are then restarted. Any other panic affects only its own message, dialog or subscription.
// A panic on your own goroutine, as in a method of the Media during [Agent.Call], is yours to recover.
package sip

// Lock order. A goroutine that holds a lock may take only those on later lines:
//
//	attempt.mu, subscriptions.mu, subscription.mu, session.sending
//	session.mu, Call.mu, Agent.mu, health.mu
//	the locks of the Media, and of packages sipnet and sipdns
