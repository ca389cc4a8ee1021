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

// Directory is what a server knows. A query's path ends with the server itself.
type Directory interface {
	Find(ctx context.Context, q Query) (Answer, *Error)
	// Services lists the children of the query's service, or the top-level ones: at its place, if it has one.
	Services(q Query) ([]string, *Error)
	Region(key string) (Region, bool)
}

type server struct {
	source    string
	directory Directory
}

var notInLabel = regexp.MustCompile(`[^a-zA-Z0-9.-]+`)

// NewServer answers LoST requests. A source that is not a domain name is made into one, since the grammar demands it.
func NewServer(source string, directory Directory) http.Handler {
	labels := strings.FieldsFunc(notInLabel.ReplaceAllString(source, "-"), func(r rune) bool { return r == '.' })
	if len(labels) == 0 {
		labels = []string{"lost"}
	}
	if source = strings.Join(labels, "."); !serverName.MatchString(source) {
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
	if problem != nil { // in HTTP 200 all the same (§14)
		answer = xmltree.New("errors", problem.element()).With("xmlns", namespace).With("source", s.source)
	}
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Cache-Control", "no-cache")
	body := answer.Document()
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // the client has gone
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
		} else if children = append(children, xmltree.Text("serviceList", strings.Join(services, " "))); len(services) == 0 {
			children = append(children, xmltree.New("serviceList"))
		}
	}
	if children = append(children, path(r.Path)); r.locationID != "" {
		children = append(children, xmltree.New("locationUsed").With("id", r.locationID))
	}
	return document(r.kind+"Response", children...), nil
}
