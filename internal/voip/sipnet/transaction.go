package sipnet

import (
	"cmp"
	"log/slog"
	"net/netip"
	"strings"
	"sync"

	"github.com/emiago/sipgo/sip"
)

const (
	// Beyond maxServers, a request is served but its retransmissions are not recognised.
	maxServers = 20_000
	// maxUnread responses may wait for a transaction's user. A final one always finds room.
	maxUnread = 256
)

// sipgo logs whole messages, which hold personal data, and whatever strangers send.
var quiet = slog.New(slog.DiscardHandler)

// Client is a transaction whose responses come in the order of their arrival.
type Client struct {
	*sip.ClientTx
	stack *Stack

	mu       sync.Mutex
	unread   []*sip.Response
	draining bool
}

// Request starts a transaction. If repeated is not nil, it is given each 2xx to an INVITE after the first.
func (p *Path) Request(request *sip.Request, repeated func(*sip.Response)) (*Client, error) {
	key, err := sip.ClientTxKeyMake(request)
	if err != nil {
		return nil, err
	}
	s := p.stack
	request.SetTransport(p.Transport)
	c := &Client{ClientTx: sip.NewClientTx(key, request, outlet{Path: p}, quiet), stack: s, draining: true}
	if repeated != nil {
		c.OnRetransmission(repeated)
	}
	c.OnTerminate(func(string, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.clients, key)
	})
	s.mu.Lock()
	s.clients[key] = c
	s.mu.Unlock()
	if err := c.Init(); err != nil {
		c.Terminate()
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.draining = len(c.unread) > 0; c.draining {
		go c.drain() // not before, when the transaction has no state yet
	}
	return c, nil
}

func (c *Client) enqueue(response *sip.Response) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.unread) < maxUnread || !response.IsProvisional() && len(c.unread) < 2*maxUnread {
		c.unread = append(c.unread, response)
	}
	if !c.draining {
		c.draining = true
		go c.drain()
	}
}

func (c *Client) drain() {
	for response := c.next(); response != nil; response = c.next() {
		func() {
			defer c.stack.Guard()
			c.Receive(response)
		}()
	}
}

func (c *Client) next() (response *sip.Response) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.draining = len(c.unread) > 0; c.draining {
		response, c.unread = c.unread[0], c.unread[1:]
	}
	return response
}

func (s *Stack) receive(message sip.Message, from *Path) {
	message.SetTransport(from.Transport)
	message.SetSource(from.Address.String())
	request, isRequest := message.(*sip.Request)
	whole := message.Via() != nil && message.From() != nil && message.To() != nil && message.CallID() != nil && message.CSeq() != nil
	if whole {
		tidy(&message.From().Params)
		tidy(&message.To().Params)
	}
	switch {
	case !whole || isRequest && request.CSeq().MethodName != request.Method:
		s.config.Malformed()
		if isRequest && !request.IsAck() && request.Via() != nil {
			_ = s.returnPath(request, from).Send(sip.NewResponseFromRequest(request, sip.StatusBadRequest, "Bad Request", nil)) // a courtesy
		}
	case isRequest:
		s.receiveRequest(request, from)
	default:
		key, _ := sip.ClientTxKeyMake(message) // without a key it is nobody's
		s.mu.Lock()
		c := s.clients[key]
		s.mu.Unlock()
		if c != nil {
			c.enqueue(message.(*sip.Response))
		}
	}
}

// tidy lets a tag be found whatever its name's case and the spaces around it (RFC 3261 §7.3.1), which sipgo keeps.
func tidy(params *sip.HeaderParams) {
	var tidied sip.HeaderParams
	for _, p := range *params {
		if name := strings.ToLower(strings.TrimSpace(p.K)); name != "" {
			tidied.Add(name, strings.TrimSpace(p.V))
		}
	}
	*params = tidied
}

// returnPath follows RFC 3261 §18.2.2 and RFC 3581. Responses never go to another host than the request came from.
func (s *Stack) returnPath(request *sip.Request, from *Path) outlet {
	via := request.Via()
	named := Target{Transport: from.Transport, Address: netip.AddrPortFrom(from.Address.Addr(), uint16(cmp.Or(via.Port, sip.DefaultPort(from.Transport))))}
	if from.Transport == TLS {
		named.Name = via.Host
	}
	switch {
	case from.Transport != UDP:
		return outlet{from, &named}
	case via.Params.Has("rport"):
		return outlet{Path: from}
	}
	return outlet{Path: &Path{Target: named, stack: s}}
}

func (s *Stack) server(key string) *sip.ServerTx {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.servers[key]
}

func (s *Stack) receiveRequest(request *sip.Request, from *Path) {
	key, err := sip.ServerTxKeyMake(request)
	if err != nil {
		s.config.Malformed()
		return
	}
	back, known := s.returnPath(request, from), s.server(key)
	if request.IsCancel() && s.cancel(request, back) {
		return
	}
	if request.IsAck() {
		s.config.Serve(request, nil, from.Target) // some peers give the ACK of a 2xx the INVITE's branch
	}
	if known != nil {
		_ = known.Receive(request) // it fails for another method under the same branch, which is no request of ours
	}
	if known != nil || request.IsAck() {
		return
	}
	tx := sip.NewServerTx(key, request, back, quiet)
	tx.OnTerminate(func(string, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.servers, key)
	})
	_ = tx.Init() // it has no way to fail
	s.mu.Lock()
	if len(s.servers) < maxServers {
		s.servers[key] = tx
	}
	s.mu.Unlock()
	s.config.Serve(request, tx, from.Target)
}

// cancel reports whether a CANCEL found its INVITE (RFC 3261 §9.2).
func (s *Stack) cancel(request *sip.Request, back outlet) bool {
	invite := request.Clone()
	invite.CSeq().MethodName = sip.INVITE
	key, _ := sip.ServerTxKeyMake(invite) // the CANCEL had one
	tx := s.server(key)
	if tx == nil {
		return false
	}
	_ = back.Send(sip.NewResponseFromRequest(request, sip.StatusOK, "OK", nil)) // lost, it is asked for again
	return tx.Receive(request) == nil
}
