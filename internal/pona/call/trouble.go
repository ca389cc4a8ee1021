package call

import (
	"github.com/emsvc/emsvc/internal/pona/health"
	"github.com/emsvc/emsvc/sip"
)

var troubleCounters = map[sip.Trouble]health.Counter{
	sip.RouteFailed:     health.RouteFailed,
	sip.AllRoutesFailed: health.AllRoutesFailed,
	sip.LocationRefused: health.LocationRefused,
	sip.Unencrypted:     health.Unencrypted,
	sip.Crashed:         health.InternalError,
	sip.NoMedia:         health.NoMedia,
}

// SIPTrouble returns the [sip.Config.Trouble] that turns the SIP agent's troubles into alarms.
func SIPTrouble(registry *health.Registry) func(sip.Trouble, string) {
	return func(kind sip.Trouble, detail string) {
		if counter, isAlarm := troubleCounters[kind]; isAlarm {
			registry.Raise(counter, detail)
		} else {
			registry.Count(health.BadSIP) // Anybody can send a malformed message, so that is no alarm.
		}
	}
}
