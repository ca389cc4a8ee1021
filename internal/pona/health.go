package pona

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/sip"
)

// alarmFor is how long an alarm stands after its cause was last seen.
const alarmFor = 15 * time.Minute

type counter int

const (
	callPlaced counter = iota
	callAnswered
	allRoutesFailed
	routeFailed
	locationRefused
	unencrypted
	noMedia
	badSIP
	strayMedia
	testPlaced
	testAnswered
	testDisplaced
	postDelivered
	messageDelivered
	textFailed
	callbackAnswered
	callbackRefused
	unknownToken
	terminalLost
	chainChanged
	unknownNumber
	noLocation
	unverifiedChain
	staleLocation
	noMediaPort
	diskFailed
	recordFailed
	noticeTroubled
	sendFailed
	badMedia
	malformed
	forged
	replayed
	misdelivered
	unproven
	unknownConnection
	full
	overloaded
	frameHeld
	forgedHop
	sharedKey
	waitedForSource
	waitedForCapacity
	conflicted
	dereferenced
	untrusted
	alertReceived
	alertShared
	alertRepeated
	alertWithheld
	alertDoubted
	alertRefused
	alertPublished
	alertServed
	feedPolled
	feedFailed
	paged
	relocated
	callPickedUp
	callTakenOver
	callRemade
	callYielded
	frameTunnelled
	numbersExhausted
	untrustedTrunk
	entryAccepted
	entryLimited
	entryRejected
	entryRestored
	entryEnded
	entryMalformed
	entryStranger
	entryFailed
	diameterTranslated
	diameterMalformed
	diameterFailed
	callPrioritised
	counters
)

var counterNames = [counters]string{
	callPlaced: "calls_placed", callAnswered: "calls_answered",
	allRoutesFailed: "all_routes_failed", routeFailed: "route_failures", locationRefused: "locations_refused",
	unencrypted: "calls_unencrypted", noMedia: "calls_without_media", badSIP: "refused_sip", strayMedia: "refused_rtp",
	testPlaced: "tests_placed", testAnswered: "tests_answered", testDisplaced: "tests_displaced",
	postDelivered: "messages_sent", messageDelivered: "messages_received", textFailed: "texts_failed",
	callbackAnswered: "callbacks_answered", callbackRefused: "callbacks_refused", unknownToken: "callbacks_unknown",
	terminalLost: "terminals_lost", chainChanged: "chains_changed",
	unknownNumber: "calls_unknown_number", noLocation: "calls_without_location",
	unverifiedChain: "calls_unverified", staleLocation: "calls_stale_location",
	noMediaPort: "media_port_failures", diskFailed: "disk_failures", sendFailed: "send_failures",
	recordFailed: "record_failures", noticeTroubled: "notification_queue_failures",
	badMedia: "refused_media", malformed: "refused_malformed", forged: "refused_forged", replayed: "refused_replayed",
	misdelivered: "refused_misdelivered", unproven: "refused_unproven", unknownConnection: "refused_unknown", full: "refused_full",
	overloaded: "refused_overload", frameHeld: "frames_held", forgedHop: "calls_forged_hop", sharedKey: "shared_keys",
	waitedForSource: "calls_waited_source", waitedForCapacity: "calls_waited_capacity",
	conflicted: "calls_location_conflict", dereferenced: "locations_served", untrusted: "refused_http",
	alertReceived: "alerts_received", alertShared: "alerts_from_cluster", alertRepeated: "alerts_duplicate", alertWithheld: "alerts_withheld",
	alertDoubted: "alerts_doubtful", alertRefused: "alerts_refused", alertPublished: "alerts_published", alertServed: "alerts_served",
	feedPolled: "feed_polls", feedFailed: "feed_failures",
	paged: "terminals_paged", relocated: "locations_updated", callPickedUp: "calls_picked_up", callTakenOver: "calls_taken_over",
	callRemade: "calls_made_again", callYielded: "calls_yielded", frameTunnelled: "frames_tunnelled",
	numbersExhausted: "callback_numbers_exhausted", untrustedTrunk: "refused_trunk",
	entryAccepted: "entries_accepted", entryLimited: "entries_limited", entryRejected: "entries_rejected", entryRestored: "entries_restored",
	entryEnded: "entries_ended", entryMalformed: "entries_malformed", entryStranger: "refused_admission", entryFailed: "admission_failures",
	diameterTranslated: "diameter_translated", diameterMalformed: "refused_diameter", diameterFailed: "diameter_failures", callPrioritised: "calls_prioritised",
}

var refusals = map[error]counter{
	connection.ErrForged: forged, connection.ErrReplayed: replayed, connection.ErrMisdelivered: misdelivered,
	connection.ErrUnproven: unproven, connection.ErrUnknown: unknownConnection, errFull: full,
}

// health is what has happened, and what the operator should look into.
type health struct {
	log    *slog.Logger
	counts [counters]atomic.Uint64
	calls  atomic.Int64

	mu       sync.Mutex
	standing []string
	alarms   [counters]struct {
		text         string
		seen, logged time.Time
	}
}

func (h *health) count(c counter) { h.counts[c].Add(1) }

func (h *health) refused(err error) {
	for cause, c := range refusals {
		if errors.Is(err, cause) {
			h.count(c)
			return
		}
	}
	h.count(malformed)
}

// raise counts something that lowers the quality of calls, and logs it now and then.
func (h *health) raise(c counter, text string) {
	h.count(c)
	h.mu.Lock()
	defer h.mu.Unlock()
	alarm := &h.alarms[c]
	if alarm.text, alarm.seen = text, time.Now(); time.Since(alarm.logged) > time.Minute {
		alarm.logged = alarm.seen
		h.log.Warn(text)
	}
}

var troubles = map[sip.Trouble]counter{
	sip.RouteFailed: routeFailed, sip.AllRoutesFailed: allRoutesFailed, sip.LocationRefused: locationRefused, sip.Unencrypted: unencrypted, sip.NoMedia: noMedia,
}

func (h *health) trouble(kind sip.Trouble, detail string) {
	if c, alarming := troubles[kind]; alarming {
		h.raise(c, detail)
	} else {
		h.count(badSIP) // anybody can send these
	}
}

// warn raises an alarm that stands until the PONA is restarted.
func (h *health) warn(text string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.standing = append(h.standing, text)
	h.log.Warn(text)
}
