package access

import (
	"github.com/emsvc/emsvc/internal/aaa/admission"
	"github.com/emsvc/emsvc/internal/aaa/diameter"
	"github.com/emsvc/emsvc/internal/pona/health"
)

var admissionCounters = map[admission.Event]health.Counter{
	admission.Accepted:        health.AdmissionAccepted,
	admission.Limited:         health.AdmissionLimited,
	admission.Rejected:        health.AdmissionRejected,
	admission.Restored:        health.AdmissionRestored,
	admission.Ended:           health.AdmissionEnded,
	admission.Malformed:       health.AdmissionMalformed,
	admission.Unauthenticated: health.AdmissionUnauthenticated,
	admission.Trouble:         health.AdmissionFailed,
}

var diameterCounters = map[diameter.Event]health.Counter{
	diameter.Translated:  health.DiameterTranslated,
	diameter.Prioritised: health.CallPrioritised,
	diameter.Malformed:   health.DiameterMalformed,
	diameter.Trouble:     health.DiameterFailed,
}

// counting returns a function that counts a package's events. An event with a detail also raises an alarm.
func counting[Event comparable](registry *health.Registry, counters map[Event]health.Counter) func(event Event, detail string) {
	return func(event Event, detail string) {
		if detail == "" {
			registry.Count(counters[event])
		} else {
			registry.Raise(counters[event], detail)
		}
	}
}
