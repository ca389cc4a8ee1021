package lost

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/internal/util/xmltree"
)

const (
	maxRedirects = 4
	// requestTimeout limits one HTTP request, or one DNS discovery.
	requestTimeout = 5 * time.Second
)

// Client queries LoST servers in turn, until one answers. It is safe for concurrent use.
type Client struct {
	// Domain is searched for servers by U-NAPTR. Those servers are tried before Servers (RFC 6881 ED-51).
	Domain  string
	Servers []string
	// TLSOnly turns off the second attempt without TLS that RFC 6881 ED-61 asks for.
	TLSOnly  bool
	HTTP     *http.Client
	Discover func(ctx context.Context, domain string) ([]string, error)

	serverHealth
}

// Find sends a findService request, follows redirects, and returns at least one mapping. If a server refuses the query
// or reports a failure of its own, the error is an [*Error].
func (c *Client) Find(ctx context.Context, q Query) (Answer, error) {
	domain, servers := c.Domain, c.Servers
	visited := []string{domain}
	for redirects := range maxRedirects + 1 {
		a, err := c.queryAny(ctx, domain, servers, q)
		_, responded := errors.AsType[*Error](err)
		if err != nil && !responded && redirects > 0 {
			// Only the target of the redirect is down. The first server is up, and may have mappings for other locations.
			return a, &Error{Kind: ServerError, Message: err.Error()}
		}
		if err != nil || a.redirect == "" {
			return a, err
		}
		if slices.Contains(visited, a.redirect) {
			break
		}
		domain, servers = a.redirect, nil
		visited = append(visited, a.redirect)
		if serverName.MatchString(a.source) {
			q.Path = append(slices.Clip(q.Path), a.source)
		}
	}
	err := &Error{Kind: Loop, Message: "the redirects do not end"}
	c.record(ctx, domain, domain, err)
	return Answer{}, err
}

// queryAny tries the servers that DNS gives for the domain, and then the given servers, until one has a final answer.
func (c *Client) queryAny(ctx context.Context, domain string, servers []string, q Query) (a Answer, err error) {
	if domain != "" && (len(servers) == 0 || !c.isHeldDown(domain)) {
		search, cancel := context.WithTimeout(ctx, requestTimeout)
		var found []string
		found, err = c.Discover(search, domain)
		cancel()
		c.record(ctx, domain, "discovery under "+domain, err)
		servers = slices.Concat(found, servers)
	}
	for untried := c.order(servers); len(untried) > 0; {
		server := untried[0]
		untried = untried[1:]
		a, problem := c.queryServer(ctx, server.URL, q, true)
		if errors.Is(problem, xmltree.ErrTooBig) {
			a, problem = c.queryServer(ctx, server.URL, q, false) // The mapping is usable without its boundary.
		}
		reported, responded := errors.AsType[*Error](problem)
		if problem == nil || responded && reported.Final() {
			c.record(ctx, server.text, "", nil)
			return a, problem
		} else if !responded && server.Scheme == "https" && !c.TLSOnly {
			untried = append(untried, withoutTLS(server))
		}
		if slices.Contains(servers, server.text) { // The failure of a second attempt without TLS is not recorded.
			c.record(ctx, server.text, server.Redacted(), problem)
		}
		if err == nil || responded {
			err = fmt.Errorf("%s: %w", server.Redacted(), problem)
		}
	}
	return Answer{}, cmp.Or(err, fmt.Errorf("%s names no server that may be used", domain))
}

// endpoint is a server's URL, both parsed and as it was given.
type endpoint struct {
	*url.URL
	text string
}

// order returns the usable servers: first those with TLS, then those with plain HTTP, and last those that are held down.
func (c *Client) order(servers []string) []endpoint {
	var secure, plain, down []endpoint
	for _, server := range servers {
		switch u, err := url.Parse(server); {
		case err != nil || u.Scheme != "https" && (u.Scheme != "http" || c.TLSOnly):
		case c.isHeldDown(server):
			down = append(down, endpoint{u, server})
		case u.Scheme == "https":
			secure = append(secure, endpoint{u, server})
		default:
			plain = append(plain, endpoint{u, server})
		}
	}
	return slices.Concat(secure, plain, down)
}

// withoutTLS returns the same URL with plain HTTP. It removes the credentials, which must not be sent in clear text.
func withoutTLS(server endpoint) endpoint {
	plain := *server.URL
	plain.Scheme, plain.User, plain.Host = "http", nil, strings.TrimSuffix(plain.Host, ":443")
	return endpoint{&plain, plain.String()}
}

// queryServer sends one request to one server. If byValue is set, it asks for the service boundary itself.
func (c *Client) queryServer(ctx context.Context, server *url.URL, q Query, byValue bool) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, server.String(), bytes.NewReader(q.encode(byValue)))
	if err != nil {
		return Answer{}, err
	}
	request.Header = http.Header{"Content-Type": {mediaType}, "Accept": {mediaType}, "Cache-Control": {"no-cache"}}
	response, err := c.HTTP.Do(request)
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return Answer{}, wrapped.Err // The caller adds the URL, without its password.
	} else if err != nil {
		return Answer{}, err
	}
	defer response.Body.Close()
	a, err := readAnswer(response.Body)
	if _, reported := errors.AsType[*Error](err); response.StatusCode/100 != 2 && !reported {
		return Answer{}, fmt.Errorf("HTTP status %d", response.StatusCode)
	} else if err == nil && a.redirect == "" && len(a.Mappings) == 0 {
		return Answer{}, errors.New("the answer is to another request")
	}
	return a, err
}
