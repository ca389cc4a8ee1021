package sip

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	sipmsg "github.com/emiago/sipgo/sip"

	"github.com/emsvc/emsvc/internal/util/nowait"
	"github.com/emsvc/emsvc/internal/voip/sipnet"
	"github.com/emsvc/emsvc/location"
)

// A PSAP dereferences a sip: location URI by subscribing to it with the presence event package (RFC 3856, RFC 6665).
const (
	presence, pidfType = "presence", "application/pidf+xml"
	subscribeFor       = time.Hour
	// maxWatchers limits the subscriptions to one caller. It allows for a PSAP, the PSAPs that it transfers to, and
	// their responders.
	maxWatchers    = 16
	statusBadEvent = 489
)

// Presence is the current location of the caller that a location URI identifies.
type Presence struct {
	Place  location.Location
	Method string
	Claim  location.Position
	// Expires is when the URI stops working.
	Expires time.Time
}

func (p Presence) same(other Presence) bool {
	return p.Place.Civic == other.Place.Civic && p.Place.LCI() == other.Place.LCI() && p.Claim.LCI() == other.Claim.LCI()
}

// subscription is one subscriber's dialog. Its run method sends the NOTIFYs.
type subscription struct {
	*session
	token, event string

	wake    nowait.Signal
	removed chan struct{}

	mu      sync.Mutex
	expires time.Time
	asked   bool // a NOTIFY is due, even if nothing has changed
	// finished is set with the last NOTIFY. The subscription counts towards maxWatchers until that NOTIFY is answered.
	finished bool
}

type subscriptions struct {
	mu  sync.Mutex
	all map[string]map[dialogID]*subscription // by token

	shuttingDown atomic.Bool
}

// Moved notifies a location token's subscribers if the location has changed. An empty token means all tokens.
func (a *Agent) Moved(token string) {
	a.subscriptions.mu.Lock()
	defer a.subscriptions.mu.Unlock()
	wake := func(watchers map[dialogID]*subscription) {
		for _, s := range watchers {
			s.wake.Raise()
		}
	}
	wake(a.subscriptions.all[token])
	if token == "" {
		for _, watchers := range a.subscriptions.all {
			wake(watchers)
		}
	}
}

// terminateSubscriptions ends every subscription, and asks the subscriber to subscribe again shortly. Subscribers would
// otherwise miss every move after a restart.
func (a *Agent) terminateSubscriptions() {
	t := &a.subscriptions
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.shuttingDown.Swap(true) {
		return
	}
	for _, watchers := range t.all {
		for _, s := range watchers {
			s.wake.Raise()
			a.spawn(func() { <-s.removed })
		}
	}
}

// subscription finds the subscription that a request refreshes, or creates one. It returns nil if the dialog is unknown, or the limit is reached.
func (a *Agent) subscription(request *sipmsg.Request, token, event string, from sipnet.Target) (s *subscription, isNew bool) {
	t := &a.subscriptions
	t.mu.Lock()
	defer t.mu.Unlock()
	if localTag, inDialog := request.To().Params.Get("tag"); inDialog {
		return t.all[token][dialogID{request.CallID().Value(), localTag, request.From().Params.GetOr("tag", "")}], false
	}
	local, err := a.local(from)
	if err != nil || len(t.all[token]) >= maxWatchers {
		return nil, true
	}
	dialog := calledDialog(request, a.contact(token, local, from.Transport), local, from)
	s = &subscription{
		session: a.newSession(nil, dialog, nil, Route{}), token: token, event: event, wake: nowait.NewSignal(), removed: make(chan struct{}),
	}
	if t.all == nil {
		t.all = map[string]map[dialogID]*subscription{}
	}
	if t.all[token] == nil {
		t.all[token] = map[dialogID]*subscription{}
	}
	t.all[token][s.id()] = s
	return s, true
}

func (s *subscription) remove() {
	defer close(s.removed)
	t := &s.agent.subscriptions
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.all[s.token], s.id())
	if len(t.all[s.token]) == 0 {
		delete(t.all, s.token)
	}
}

func (a *Agent) locateCaller(token string) (Presence, bool) {
	if a.config.Locate == nil {
		return Presence{}, false
	}
	return a.config.Locate(token)
}

// eventOf returns the Event header for the NOTIFYs. It keeps only the id parameter (RFC 6665 §8.2.1), because repeating
// another would suggest that it is honoured.
func eventOf(request *sipmsg.Request) (event string, isPresence bool) {
	parts := strings.Split(strings.Join(strings.Fields(cmp.Or(value(request, "Event"), value(request, "o"))), ""), ";")
	if at := slices.IndexFunc(parts, func(p string) bool { return strings.HasPrefix(strings.ToLower(p), "id=") }); at > 0 {
		event = ";" + parts[at]
	}
	return parts[0] + event, strings.EqualFold(parts[0], presence)
}

// acceptsPIDF reports whether the subscriber's Accept header allows PIDF (RFC 3856 §6.5).
func acceptsPIDF(request *sipmsg.Request) bool {
	accepted := values(request, "Accept")
	return accepted == nil || slices.ContainsFunc(accepted, func(kind string) bool {
		kind, _, _ = strings.Cut(strings.ToLower(kind), ";")
		return slices.Contains([]string{pidfType, "application/*", "*/*"}, strings.TrimSpace(kind))
	})
}

func (a *Agent) serveSubscribe(request *sipmsg.Request, tx *sipmsg.ServerTx, from sipnet.Target) {
	token := strings.ToLower(request.Recipient.User)
	event, isPresence := eventOf(request)
	now, found := a.locateCaller(token)
	switch {
	case !isPresence:
		respond(tx, statusBadEvent, "Bad Event", sipmsg.NewHeader("Allow-Events", presence))
	case !found && request.To().Params.Has("tag"):
		noSuchCall(tx)
	case !found:
		respond(tx, sipmsg.StatusNotFound, "Not Found")
	case !acceptsPIDF(request):
		respond(tx, sipmsg.StatusNotAcceptable, "Not Acceptable", sipmsg.NewHeader("Accept", pidfType))
	default:
		switch s, isNew := a.subscription(request, token, event, from); {
		case s == nil && isNew: // After a 503, a proxy would stop sending callbacks too.
			respond(tx, sipmsg.StatusBusyHere, "Too Many Subscriptions")
		case s == nil:
			noSuchCall(tx)
		default:
			s.renew(request, tx, from, time.Until(now.Expires))
			if isNew {
				// A panic removes the subscription, and the subscriber's next refresh gets a 481.
				go a.stack.Confine("SIP location subscription", func() { s.run(a.ctx) })
			}
		}
	}
}

// renew answers a SUBSCRIBE, the first or a later one.
func (s *subscription) renew(request *sipmsg.Request, tx *sipmsg.ServerTx, from sipnet.Target, longest time.Duration) {
	granted := subscribeFor
	if value(request, "Expires") != "" {
		granted, _ = interval(request, "Expires")
	}
	granted = max(0, min(granted, subscribeFor, longest))
	s.mu.Lock() // The lock is held until the response has been sent, so that no NOTIFY overtakes it.
	defer s.mu.Unlock()
	if s.finished {
		noSuchCall(tx)
		return
	} else if !s.follow(request, from) {
		respond(tx, sipmsg.StatusInternalServerError, "Out of Order")
		return
	}
	response := s.response(request, sipmsg.StatusOK, "OK", nil)
	addHeader(response, "Expires", seconds(granted))
	_ = tx.Respond(response) // If it is lost, the subscriber retransmits.
	s.expires, s.asked = time.Now().Add(granted), true
	s.wake.Raise()
}

// follow updates the dialog with the subscriber's latest address. It returns false instead if the request is out of
// order.
func (s *session) follow(request *sipmsg.Request, from sipnet.Target) (inOrder bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	d := &s.dialog
	if request.CSeq().SeqNo < d.RemoteCSeq {
		return false
	}
	d.RemoteCSeq, d.Transport, d.Peer, d.PeerName = request.CSeq().SeqNo, from.Transport, from.Address, from.Name
	d.retarget(request.Contact())
	return true
}
