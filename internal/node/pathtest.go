package node

import "time"

// DefaultTestInterval is also the longest that is allowed, because a broken path must raise an alarm within a minute.
const DefaultTestInterval = 15 * time.Second

// PathTest is the interval of a relay's health check: pings on the relay's own connection to the PONA, which take the
// path that a call would. Both ends send pings, so each detects a path that is broken in only one direction.
type PathTest time.Duration

// Retry is the time between pings while one is unanswered.
func (t PathTest) Retry() time.Duration { return time.Duration(t) / 3 }

// Due reports whether to ping, given when the other end last answered.
func (t PathTest) Due(now, answered time.Time) bool { return now.Sub(answered) >= time.Duration(t) }

// Failed reports whether four pings in a row have gone unanswered.
func (t PathTest) Failed(now, answered time.Time) bool {
	return now.Sub(answered) > time.Duration(t)+4*t.Retry()
}

// TestStatus is the state of a relay's health check.
type TestStatus struct {
	Passing  bool      `json:"passing"`
	Answered time.Time `json:"answered,omitzero"`
}

// testStatus returns nil until there has been an uplink.
func (r *registration) testStatus(now time.Time, test PathTest) *TestStatus {
	if r.conn == nil {
		return nil
	}
	return &TestStatus{Passing: !test.Failed(now, r.conn.Echoed()), Answered: r.conn.Echoed()}
}

// testFails reports whether the health check fails, on a connection that is old enough to have had an answer.
func (r *registration) testFails(now time.Time, test PathTest) bool {
	return r.conn != nil && test.Failed(now, r.conn.Echoed()) && test.Failed(now, r.opened)
}
