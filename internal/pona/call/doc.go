// Package call is the PONA's call controller. It turns the connections that come up a chain into SIP calls
// to a public safety answering point (PSAP), and leads the PSAP's callbacks back down to those connections.
//
// Everything else that a call needs is declared in [Deps]. Optional features only see calls through
// package callevent, so none of them can stop one.
//
// # The path of a call
//
//  1. [Controller.Receive] takes each frame from the TAP device (controller.go). A frame of an unknown
//     connection waits in the set-up queue, which serves the ingress ports in turn (setup.go).
//  2. The set-up queue decrypts the frame, and makes a session for the connection (session.go).
//  3. The terminal's Call message makes a call, which stays queued until it has a slot (receive.go, queue.go, slots.go).
//  4. The controller locates the caller, saves a binding, and sends the INVITE (describe.go, persist.go, outgoing.go).
//  5. Media, text and the PSAP's progress pass in both directions (call.go, psapside.go, text.go).
//     If the caller moves, the PSAP gets the new location (relocate.go).
//  6. The call ends in one place (end.go). Its binding stays for the callback window.
//
// A callback starts at [Controller.Callback] (callback.go), and pages the terminal if that does not answer (paging.go).
// A call outlives its process: the PONA's next process resumes it (resume.go, recovery.go), or another PONA does (handover.go).
// state.go lists the states of a call, and the transitions between them.
//
// # Concurrency
//
// Each session has one lock, which guards the session, its connection and its calls. Unless its comment
// says otherwise, a method of a session, of a call or of a call's parts needs that lock. There are three ways to take it:
//
//   - withLock waits for the lock. It is for a goroutine that serves only this session.
//   - post puts the work in the session's mailbox, which a goroutine of the session works through in order.
//   - tryOrPost does the work at once if the lock is free and the mailbox is empty, and otherwise posts it.
//
// The goroutines that all calls share never wait for a session's lock, so a call that is stuck holds up no
// other. These are the frame and media loops, the set-up queue, and the consumer of the cluster's messages.
//
// Locks are taken in this order: a session, the session table, the call slots, the bindings, a media
// session, a SIP dialog. No goroutine holds the locks of two sessions.
//
// A panic under a session's lock, or in one of its goroutines, ends that session alone. It leaves the
// session's binding and SIP dialog as they are. The terminal's next frame then resumes the call, as after a restart.
//
// The package reads the real clock. Its tests run under testing/synctest: see the scenarios in package pona.
package call
