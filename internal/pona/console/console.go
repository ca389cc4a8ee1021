// Package console is the PONA's web console and its JSON API.
//
// It reads the PONA through [Site], from its own goroutines, and holds none of the PONA's locks while it writes to a browser.
// A slow client therefore cannot delay a call. Each view that is expensive to compute has its own lock, and is computed in the
// background without it. A panic in a handler or a view is logged, and affects only that request or view.
package console

import (
	"embed"
	"io/fs"
	"log/slog"
	"net/http"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/alerting/capxml"
	"github.com/emsvc/emsvc/internal/ecrit/boundary"
	"github.com/emsvc/emsvc/internal/pona/calllog"
	"github.com/emsvc/emsvc/locdb"
)

//go:embed web
var embedded embed.FS

// Site is the console's interface to its PONA.
type Site interface {
	Settings() Settings
	// Condition is called several times a second. Nodes, Audit, Boundaries and Alerts are called less often the longer they take.
	Condition() Condition
	Nodes() []Node
	Ports(node chain.MAC) []Port
	Audit(each func(locdb.Finding))
	Boundaries() []*boundary.Boundary
	Alerts() []capxml.Alert
	Calls() *calllog.Log
	// ReloadPlaces makes the PONA read the location database again after an import.
	ReloadPlaces() error
}

// Console is an [http.Handler].
type Console struct {
	site     Site
	stateDir string
	log      *slog.Logger
	handler  http.Handler

	nodes      view[nodeList]
	findings   view[audit]
	boundaries view[boundaryList]
	alerts     view[alertList]

	streams, imports chan struct{} // semaphores, with one element for each event stream or import in progress
}

// New returns the console of a PONA. stateDir is the PONA's state directory.
func New(site Site, stateDir string, log *slog.Logger) *Console {
	c := &Console{
		site: site, stateDir: stateDir, log: log,
		streams: make(chan struct{}, maxStreams), imports: make(chan struct{}, 1),
	}
	c.nodes = view[nodeList]{log: log, compute: func() nodeList { return listNodes(site.Nodes()) }}
	c.findings = view[audit]{log: log, compute: func() audit { return runAudit(site.Audit) }}
	c.boundaries = view[boundaryList]{log: log, compute: c.listBoundaries}
	c.alerts = view[alertList]{log: log, compute: func() alertList { return listAlerts(site.Alerts(), time.Now()) }}
	protection := http.NewCrossOriginProtection()
	protection.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		sendError(w, httpError(http.StatusForbidden, "this request comes from a page of another site"))
	}))
	c.handler = protection.Handler(c.routes())
	return c
}

func (c *Console) routes() *http.ServeMux {
	mux := http.NewServeMux()
	api := func(method, path string, role Role, serve endpoint) {
		mux.Handle(method+" /api/v1/"+path, c.restrict(role, serve))
	}
	api("GET", "session", Viewer, c.serveSession)
	api("GET", "overview", Viewer, c.serveOverview)
	api("GET", "events", Viewer, c.serveEvents)
	api("GET", "nodes", Viewer, c.nodes.serve)
	api("GET", "nodes/{node}", Viewer, c.serveNode)
	api("GET", "boundaries", Viewer, c.boundaries.serve)
	api("GET", "findings", Viewer, c.findings.serve)
	api("GET", "alerts", Viewer, c.alerts.serve)
	api("GET", "calls", Viewer, c.serveCalls)
	api("GET", "calls/{id}", Viewer, c.serveCall)
	api("GET", "places/history", Viewer, c.serveHistory)
	api("POST", "places/preview", Administrator, c.servePreview)
	api("POST", "places/import", Administrator, c.serveImport)

	web, _ := fs.Sub(embedded, "web") // This fails only for an invalid name.
	files := http.FileServerFS(web)
	mux.Handle("GET /{$}", files)
	mux.Handle("GET /{file}", files)
	return mux
}
