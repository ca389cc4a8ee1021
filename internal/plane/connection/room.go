package connection

// The messages with which a caller who must wait looks for another PONA.
const (
	AskRoom Type = 18 // up
	Room    Type = 19 // down, only if a call would be placed now: Mark
)

const fieldMark = 27
