package health

// Counter is one kind of event. docs/reference/configuration.md says what each one counts.
type Counter int

// The counters.
const (
	CallPlaced Counter = iota
	CallAnswered
	AllRoutesFailed
	RouteFailed
	LocationRefused
	Unencrypted
	NoMedia
	BadSIP
	StrayMedia
	TestPlaced
	TestAnswered
	TestDisplaced
	MessageSent
	MessageDelivered
	TextFailed
	CallbackAnswered
	CallbackRefused
	UnknownToken
	TerminalLost
	ChainChanged
	UnknownNumber
	NoLocation
	UnverifiedChain
	StaleLocation
	NoMediaPort
	DiskFailed
	RecordFailed
	NoticeQueueFailed
	SendFailed
	BadMedia
	FrameMalformed
	FrameForged
	FrameReplayed
	FrameMisdelivered
	FrameUnproven
	UnknownConnection
	SessionTableFull
	Overloaded
	FrameHeld
	ForgedHop
	SharedKey
	WaitedForSource
	WaitedForCapacity
	LocationConflict
	LocationServed
	HTTPRefused
	AlertReceived
	AlertShared
	AlertRepeated
	AlertWithheld
	AlertDoubtful
	AlertRefused
	AlertPublished
	AlertServed
	FeedPolled
	FeedFailed
	TerminalPaged
	LocationUpdated
	CallResumed
	CallTakenOver
	CallRedialled
	CallHandedOver
	FrameTunnelled
	NumbersExhausted
	UntrustedTrunk
	AdmissionAccepted
	AdmissionLimited
	AdmissionRejected
	AdmissionRestored
	AdmissionEnded
	AdmissionMalformed
	AdmissionUnauthenticated
	AdmissionFailed
	DiameterTranslated
	DiameterMalformed
	DiameterFailed
	CallPrioritised
	InternalError
	counters
)

// names are what the status and the metrics call the counters. They never change.
var names = [counters]string{
	CallPlaced:               "calls_placed",
	CallAnswered:             "calls_answered",
	AllRoutesFailed:          "all_routes_failed",
	RouteFailed:              "route_failures",
	LocationRefused:          "locations_refused",
	Unencrypted:              "calls_unencrypted",
	NoMedia:                  "calls_without_media",
	BadSIP:                   "refused_sip",
	StrayMedia:               "refused_rtp",
	TestPlaced:               "tests_placed",
	TestAnswered:             "tests_answered",
	TestDisplaced:            "tests_displaced",
	MessageSent:              "messages_sent",
	MessageDelivered:         "messages_received",
	TextFailed:               "texts_failed",
	CallbackAnswered:         "callbacks_answered",
	CallbackRefused:          "callbacks_refused",
	UnknownToken:             "callbacks_unknown",
	TerminalLost:             "terminals_lost",
	ChainChanged:             "chains_changed",
	UnknownNumber:            "calls_unknown_number",
	NoLocation:               "calls_without_location",
	UnverifiedChain:          "calls_unverified",
	StaleLocation:            "calls_stale_location",
	NoMediaPort:              "media_port_failures",
	DiskFailed:               "disk_failures",
	RecordFailed:             "record_failures",
	NoticeQueueFailed:        "notification_queue_failures",
	SendFailed:               "send_failures",
	BadMedia:                 "refused_media",
	FrameMalformed:           "refused_malformed",
	FrameForged:              "refused_forged",
	FrameReplayed:            "refused_replayed",
	FrameMisdelivered:        "refused_misdelivered",
	FrameUnproven:            "refused_unproven",
	UnknownConnection:        "refused_unknown",
	SessionTableFull:         "refused_full",
	Overloaded:               "refused_overload",
	FrameHeld:                "frames_held",
	ForgedHop:                "calls_forged_hop",
	SharedKey:                "shared_keys",
	WaitedForSource:          "calls_waited_source",
	WaitedForCapacity:        "calls_waited_capacity",
	LocationConflict:         "calls_location_conflict",
	LocationServed:           "locations_served",
	HTTPRefused:              "refused_http",
	AlertReceived:            "alerts_received",
	AlertShared:              "alerts_from_cluster",
	AlertRepeated:            "alerts_duplicate",
	AlertWithheld:            "alerts_withheld",
	AlertDoubtful:            "alerts_doubtful",
	AlertRefused:             "alerts_refused",
	AlertPublished:           "alerts_published",
	AlertServed:              "alerts_served",
	FeedPolled:               "feed_polls",
	FeedFailed:               "feed_failures",
	TerminalPaged:            "terminals_paged",
	LocationUpdated:          "locations_updated",
	CallResumed:              "calls_picked_up",
	CallTakenOver:            "calls_taken_over",
	CallRedialled:            "calls_made_again",
	CallHandedOver:           "calls_yielded",
	FrameTunnelled:           "frames_tunnelled",
	NumbersExhausted:         "callback_numbers_exhausted",
	UntrustedTrunk:           "refused_trunk",
	AdmissionAccepted:        "entries_accepted",
	AdmissionLimited:         "entries_limited",
	AdmissionRejected:        "entries_rejected",
	AdmissionRestored:        "entries_restored",
	AdmissionEnded:           "entries_ended",
	AdmissionMalformed:       "entries_malformed",
	AdmissionUnauthenticated: "refused_admission",
	AdmissionFailed:          "admission_failures",
	DiameterTranslated:       "diameter_translated",
	DiameterMalformed:        "refused_diameter",
	DiameterFailed:           "diameter_failures",
	CallPrioritised:          "calls_prioritised",
	InternalError:            "internal_errors",
}

func (c Counter) String() string { return names[c] }
