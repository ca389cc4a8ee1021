package call

import (
	"encoding/json"
	"time"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/pona/binding"
	"github.com/emsvc/emsvc/sip"
)

// boundState is the part of a session that its binding holds, apart from the connection's keys and chain.
type boundState struct {
	// token is the callback token. It is empty until the terminal has made a real call, and there is no binding until then.
	token   string
	expires time.Time
	number  callback.Loan
	// lastRequest is what the terminal last called with.
	lastRequest connection.Message
	reported    binding.ReportedLocation

	// isOwner is set if this PONA owns the connection. Only the owner saves the binding.
	isOwner bool
	// term is when the terminal last authenticated to the owner. stamp orders the owner's changes within a term.
	term, stamp int64

	// lastEnded is the ID of the terminal's last call, if that is over for good.
	lastEnded *uint32
	// lastIncident identifies the terminal's last real call to observers.
	lastIncident string
	// inherited is a call from another process, until its dialog has been resumed.
	inherited *savedCall
}

// savedState is the format of [callback.Binding.State].
type savedState struct {
	Target    string        `json:"target,omitempty"`
	Number    string        `json:"number,omitempty"`
	Languages []string      `json:"languages,omitempty"`
	Formats   []savedFormat `json:"formats,omitempty"`
	Ended     *uint32       `json:"ended,omitempty"`
	Record    string        `json:"record,omitempty"`
	Call      *savedCall    `json:"call,omitempty"`
}

type savedFormat struct {
	Stream      uint8  `json:"stream"`
	PayloadType uint8  `json:"payload_type"`
	Name        string `json:"name"`
}

// savedCall is a call or a callback that has been answered.
type savedCall struct {
	ID       uint32    `json:"id"`
	Callback bool      `json:"callback,omitempty"`
	SIP      sip.Saved `json:"sip"`
}

func savedStateOf(b callback.Binding) (saved savedState) {
	_ = json.Unmarshal(b.State, &saved) // A binding may have no state.
	return saved
}

// load fills in a new session from its binding.
func (s *session) load(b callback.Binding) {
	saved := savedStateOf(b)
	s.boundState = boundState{
		token:        b.Token,
		expires:      b.Expires,
		number:       b.Loan,
		lastRequest:  connection.Message{Target: saved.Target, Number: saved.Number, Languages: saved.Languages},
		reported:     binding.ReportedLocationOf(b),
		isOwner:      b.Holder == s.Node,
		term:         b.Term,
		stamp:        b.Stamp,
		lastEnded:    saved.Ended,
		lastIncident: saved.Record,
		inherited:    saved.Call,
	}
	for _, f := range saved.Formats {
		s.lastRequest.Formats = append(s.lastRequest.Formats, connection.Format(f))
	}
}

func (b *boundState) hasEnded(callID uint32) bool {
	return b.lastEnded != nil && *b.lastEnded == callID
}

// renewBinding starts the callback window anew. It makes the binding if there is none.
func (s *session) renewBinding(now time.Time) {
	if s.token == "" {
		s.token = s.Keys.CallbackToken(s.conn.Keys().Secret)
		s.isOwner, s.term = true, now.UnixNano()
	}
	s.expires = now.Add(s.Settings().CallbackWindow)
	s.save()
}

// claim makes this PONA the owner, after the terminal has authenticated to it. Among PONAs, the latest term wins.
func (s *session) claim(now time.Time) {
	s.isOwner, s.term = true, max(s.term+1, now.UnixNano())
	s.save()
}

// save stores the binding, and shares it with the other PONAs. It does not wait for the disk.
func (s *session) save() {
	if s.token == "" || !s.isOwner {
		return
	}
	request := &s.lastRequest
	saved := savedState{Target: request.Target, Number: request.Number, Languages: request.Languages, Ended: s.lastEnded, Record: s.lastIncident, Call: s.inherited}
	for _, f := range request.Formats {
		saved.Formats = append(saved.Formats, savedFormat(f))
	}
	c := s.call
	inCall := c != nil && c.kind != testCall
	if inCall && c.dialog != nil {
		saved.Call = &savedCall{ID: c.id, Callback: c.kind == callbackCall, SIP: c.dialog.Save()}
	}
	s.stamp = max(s.stamp+1, time.Now().UnixNano())
	b := callback.Binding{
		Token:      s.token,
		Connection: s.id,
		Chain:      s.conn.Chain(),
		Expires:    s.expires,
		Loan:       s.number,
		Holder:     s.Node,
		Term:       s.term,
		Stamp:      s.stamp,
		Engaged:    inCall,
	}
	// All three are plain data, which cannot fail to encode.
	b.Keys, _ = s.conn.Keys().AppendBinary(nil)
	b.Claims, _ = json.Marshal(s.reported)
	b.State, _ = json.Marshal(saved)
	stored := s.Bindings.Put(b)
	if stored { // Otherwise another PONA's later copy has just come, and Yield follows.
		s.Cluster.Share(b)
	}
}
