package connection

// A queued caller uses these messages to find another PONA that has a free call slot.
const (
	AskRoom Type = 18 // up
	Room    Type = 19 // down, only if the PONA could take a call now: Mark
)

const fieldMark = 27
