package terminal

import "github.com/emsvc/emsvc/internal/alerting/bulletin"

// alertChange says that an alert has become active for this terminal, or is so no longer.
type alertChange struct {
	bulletin.Bulletin
	active bool
}
