package lost

import (
	"context"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/emsvc/emsvc/internal/util/xmltree"
)

// Directory supplies the answers of a LoST server. The path of each query ends with that server's own name.
type Directory interface {
	Find(ctx context.Context, q Query) (Answer, *Error)
	// Services lists the children of the query's service, or the top-level services if it names none. If the query has a
	// location, only the services that are offered there are listed.
	Services(q Query) ([]string, *Error)
	// Region returns the service boundary that has a key, for getServiceBoundary.
	Region(key string) (Region, bool)
}

type server struct {
	source    string
	directory Directory
}

var notInLabel = regexp.MustCompile(`[^a-zA-Z0-9.-]+`)

// NewServer returns a handler for LoST requests. The source is the server's name. If it is not a domain name, it is
// made into one, because the schema requires that.
func NewServer(source string, directory Directory) http.Handler {
	labels := strings.FieldsFunc(notInLabel.ReplaceAllString(source, "-"), func(r rune) bool { return r == '.' })
	if len(labels) == 0 {
		labels = []string{"lost"}
	}
	source = strings.Join(labels, ".")
	if !serverName.MatchString(source) {
		source += ".invalid"
	}
	return server{source, directory}
}

func (s server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "POST a LoST request (RFC 5222) as "+mediaType, http.StatusMethodNotAllowed)
		return
	}
	answer, problem := s.answer(r.Context(), r.Body)
	if problem != nil { // An error is also sent with HTTP status 200 (§14).
		answer = xmltree.New("errors", problem.element()).With("xmlns", namespace).With("source", s.source)
	}
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Cache-Control", "no-cache")
	body := answer.Document()
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // An error only means that the client has gone.
}

func (s server) answer(ctx context.Context, body io.Reader) (none xmltree.Element, problem *Error) {
	r, problem := readRequest(body)
	if problem != nil {
		return none, problem
	} else if slices.ContainsFunc(r.Path, func(via string) bool { return strings.EqualFold(via, s.source) }) {
		return none, &Error{Kind: Loop, Message: s.source + " is in the path already"}
	}
	r.Path = append(r.Path, s.source)
	var children []xmltree.Element
	switch r.kind {
	case findService:
		a, problem := s.directory.Find(ctx, r.Query)
		if problem != nil {
			return none, problem
		}
		for _, m := range a.Mappings {
			children = append(children, m.element(s.source, r.byValue))
		}
		children = append(children, validation(r.Query, a.Invalid), warnings(a.Warnings, s.source))
	case getBoundary:
		region, found := s.directory.Region(r.key)
		if !found {
			return none, &Error{Kind: NotFound, Message: "no boundary has this key"}
		}
		children = append(children, region.element())
	default:
		services, problem := s.directory.Services(r.Query)
		if problem != nil {
			return none, problem
		}
		if len(services) > 0 {
			children = append(children, xmltree.Text("serviceList", strings.Join(services, " ")))
		} else {
			// xmltree.Text leaves out an empty element, but the schema requires this one.
			children = append(children, xmltree.New("serviceList"))
		}
	}
	children = append(children, path(r.Path))
	if r.locationID != "" {
		children = append(children, xmltree.New("locationUsed").With("id", r.locationID))
	}
	return document(r.kind+"Response", children...), nil
}
