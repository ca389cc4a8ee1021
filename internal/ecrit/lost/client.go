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
	// patience is for one request, or one search of the DNS.
	patience = 5 * time.Second
)

// Client asks one server after another, until one answers.
type Client struct {
	// Domain is searched for servers by U-NAPTR. They come before Servers (RFC 6881 ED-51).
	Domain  string
	Servers []string
	// TLSOnly forgoes the second try without TLS that RFC 6881 ED-61 asks for.
	TLSOnly  bool
	HTTP     *http.Client
	Discover func(ctx context.Context, domain string) ([]string, error)

	health
}

// Find returns at least one mapping. A server's refusal, or its own report of a failure, is an [*Error].
func (c *Client) Find(ctx context.Context, q Query) (Answer, error) {
	domain, servers := c.Domain, c.Servers
	visited := []string{domain}
	for redirects := range maxRedirects + 1 {
		a, err := c.askAny(ctx, domain, servers, q)
		if _, alive := errors.AsType[*Error](err); err != nil && !alive && redirects > 0 {
			return a, &Error{Kind: ServerError, Message: err.Error()} // our own server is up, and may map other places
		} else if err != nil || a.redirect == "" {
			return a, err
		} else if slices.Contains(visited, a.redirect) {
			break
		}
		if domain, servers, visited = a.redirect, nil, append(visited, a.redirect); serverName.MatchString(a.source) {
			q.Path = append(slices.Clip(q.Path), a.source)
		}
	}
	err := &Error{Kind: Loop, Message: "the redirects do not end"}
	c.note(ctx, domain, domain, err)
	return Answer{}, err
}

func (c *Client) askAny(ctx context.Context, domain string, servers []string, q Query) (a Answer, err error) {
	if domain != "" && (len(servers) == 0 || !c.isBenched(domain)) {
		search, cancel := context.WithTimeout(ctx, patience)
		var found []string
		found, err = c.Discover(search, domain)
		cancel()
		c.note(ctx, domain, "discovery under "+domain, err)
		servers = slices.Concat(found, servers)
	}
	for untried := c.order(servers); len(untried) > 0; {
		server := untried[0]
		untried = untried[1:]
		a, problem := c.ask(ctx, server.URL, q, true)
		if errors.Is(problem, xmltree.ErrTooBig) {
			a, problem = c.ask(ctx, server.URL, q, false) // the mapping will do without its boundary
		}
		reported, alive := errors.AsType[*Error](problem)
		if problem == nil || alive && reported.Final() {
			c.note(ctx, server.text, "", nil)
			return a, problem
		} else if !alive && server.Scheme == "https" && !c.TLSOnly {
			untried = append(untried, withoutTLS(server))
		}
		if slices.Contains(servers, server.text) { // the failure of a second try says nothing new
			c.note(ctx, server.text, server.Redacted(), problem)
		}
		if err == nil || alive {
			err = fmt.Errorf("%s: %w", server.Redacted(), problem)
		}
	}
	return Answer{}, cmp.Or(err, fmt.Errorf("%s names no server that may be used", domain))
}

type endpoint struct {
	*url.URL
	text string
}

// order puts TLS before plain HTTP, and servers that are down last.
func (c *Client) order(servers []string) []endpoint {
	var secure, plain, down []endpoint
	for _, server := range servers {
		switch u, err := url.Parse(server); {
		case err != nil || u.Scheme != "https" && (u.Scheme != "http" || c.TLSOnly):
		case c.isBenched(server):
			down = append(down, endpoint{u, server})
		case u.Scheme == "https":
			secure = append(secure, endpoint{u, server})
		default:
			plain = append(plain, endpoint{u, server})
		}
	}
	return slices.Concat(secure, plain, down)
}

// withoutTLS leaves the password behind.
func withoutTLS(server endpoint) endpoint {
	plain := *server.URL
	plain.Scheme, plain.User, plain.Host = "http", nil, strings.TrimSuffix(plain.Host, ":443")
	return endpoint{&plain, plain.String()}
}

func (c *Client) ask(ctx context.Context, server *url.URL, q Query, byValue bool) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, server.String(), bytes.NewReader(q.encode(byValue)))
	if err != nil {
		return Answer{}, err
	}
	request.Header = http.Header{"Content-Type": {mediaType}, "Accept": {mediaType}, "Cache-Control": {"no-cache"}}
	response, err := c.HTTP.Do(request)
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return Answer{}, wrapped.Err // without the URL, which the caller adds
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
