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
	// maxServers limits the table of server transactions. Beyond it, a request is served but its retransmissions are
	// not recognised.
	maxServers = 20_000
	// maxUnread limits the provisional responses that are queued for a transaction. A final response may use twice
	// that.
	maxUnread = 256
)

// discardLog silences sipgo, which logs whole messages. They hold personal data, and whatever unauthenticated senders
// put in them.
var discardLog = slog.New(slog.DiscardHandler)

// Client is a client transaction that delivers its responses in the order of their arrival.
type Client struct {
	*sip.ClientTx
	stack *Stack

	mu       sync.Mutex
	unread   []*sip.Response
	draining bool
}

// Request starts a client transaction. If repeated is not nil, it is called with each 2xx to an INVITE after the first.
func (p *Path) Request(request *sip.Request, repeated func(*sip.Response)) (*Client, error) {
	key, err := sip.ClientTxKeyMake(request)
	if err != nil {
		return nil, err
	}
	s := p.stack
	request.SetTransport(p.Transport)
	c := &Client{ClientTx: sip.NewClientTx(key, request, txConn{Path: p}, discardLog), stack: s, draining: true}
	if repeated != nil {
		c.OnRetransmission(func(response *sip.Response) {
			defer s.guardMessage() // Recover here, because sipgo holds the transaction's lock.
			repeated(response)
		})
	}
	c.OnTerminate(func(string, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.clients, key)
	})
	s.locked(func() { s.clients[key] = c })
	if err := c.Init(); err != nil {
		c.Terminate()
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.draining = len(c.unread) > 0
	if c.draining {
		go c.drain() // Responses had to wait until Init gave the transaction its state.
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
			defer c.stack.guardMessage()
			c.Receive(response)
		}()
	}
}

func (c *Client) next() (response *sip.Response) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.draining = len(c.unread) > 0
	if c.draining {
		response, c.unread = c.unread[0], c.unread[1:]
	}
	return response
}

func (s *Stack) receive(message sip.Message, from *Path) {
	message.SetTransport(from.Transport)
	message.SetSource(from.Address.String())
	request, isRequest := message.(*sip.Request)
	complete := message.Via() != nil && message.From() != nil && message.To() != nil && message.CallID() != nil && message.CSeq() != nil
	if complete {
		normaliseParams(&message.From().Params)
		normaliseParams(&message.To().Params)
	}
	switch {
	case !complete || isRequest && request.CSeq().MethodName != request.Method:
		s.config.Malformed()
		if isRequest && !request.IsAck() && request.Via() != nil {
			_ = s.returnPath(request, from).Send(sip.NewResponseFromRequest(request, sip.StatusBadRequest, "Bad Request", nil)) // The response is only a courtesy.
		}
	case isRequest:
		s.receiveRequest(request, from)
	default:
		key, _ := sip.ClientTxKeyMake(message) // A response without a key matches no transaction.
		if c := s.client(key); c != nil {
			c.enqueue(message.(*sip.Response))
		}
	}
}

// normaliseParams lower-cases parameter names and trims spaces, which sipgo does not, so that a tag is always found
// (RFC 3261 §7.3.1).
func normaliseParams(params *sip.HeaderParams) {
	var normalised sip.HeaderParams
	for _, p := range *params {
		if name := strings.ToLower(strings.TrimSpace(p.K)); name != "" {
			normalised.Add(name, strings.TrimSpace(p.V))
		}
	}
	*params = normalised
}

// returnPath returns where to send a request's responses (RFC 3261 §18.2.2, RFC 3581). That is always the host that the
// request came from.
func (s *Stack) returnPath(request *sip.Request, from *Path) txConn {
	via := request.Via()
	named := Target{Transport: from.Transport, Address: netip.AddrPortFrom(from.Address.Addr(), uint16(cmp.Or(via.Port, sip.DefaultPort(from.Transport))))}
	if from.Transport == TLS {
		named.Name = via.Host
	}
	switch {
	case from.Transport != UDP:
		return txConn{from, &named}
	case via.Params.Has("rport"):
		return txConn{Path: from}
	}
	return txConn{Path: &Path{Target: named, stack: s}}
}

func (s *Stack) client(key string) *Client {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.clients[key]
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
		s.config.Serve(request, nil, from.Target) // Some peers give the ACK of a 2xx the INVITE's branch.
	}
	if known != nil {
		_ = known.Receive(request) // It fails for another method with the same branch, which is then ignored.
	}
	if known != nil || request.IsAck() {
		return
	}
	tx := sip.NewServerTx(key, request, back, discardLog)
	tx.OnTerminate(func(string, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.servers, key)
	})
	_ = tx.Init() // Init cannot fail.
	s.locked(func() {
		if len(s.servers) < maxServers {
			s.servers[key] = tx
		}
	})
	s.config.Serve(request, tx, from.Target)
}

// cancel passes a CANCEL to its INVITE's transaction, and reports whether there was one (RFC 3261 §9.2).
func (s *Stack) cancel(request *sip.Request, back txConn) bool {
	invite := request.Clone()
	invite.CSeq().MethodName = sip.INVITE
	key, _ := sip.ServerTxKeyMake(invite) // The CANCEL had a valid key.
	tx := s.server(key)
	if tx == nil {
		return false
	}
	_ = back.Send(sip.NewResponseFromRequest(request, sip.StatusOK, "OK", nil)) // If it is lost, the peer retransmits.
	return tx.Receive(request) == nil
}
