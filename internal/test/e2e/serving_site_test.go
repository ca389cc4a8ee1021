package e2e

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

const (
	heldType  = "application/held+xml"
	lostType  = "application/lost+xml"
	pidfType  = "application/pidf+xml"
	servedAt  = "http://192.0.2.1:8080"
	httpTable = "\n[http]\nlisten = \":8080\"\ntrusted = [\"192.0.2.2\"]\n"
)

// fetcher is a web client on a host.
type fetcher struct {
	*peering
	client *http.Client
}

func (p *peering) fetcher(from *lab.Host, authority string) fetcher {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(authority))
	return fetcher{p, &http.Client{Timeout: testenv.Timeout, Transport: &http.Transport{
		DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: roots},
		DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
			err = from.Do(func() error { conn, err = net.Dial(network, address); return err })
			return conn, err
		},
	}}}
}

// fetch sends a POST if there is a body, and otherwise a GET. It checks the status, and validates the answer against its schema.
func (f fetcher) fetch(url, kind, body string, status int) string {
	method := http.MethodPost
	if body == "" {
		method = http.MethodGet
	}
	request, err := http.NewRequestWithContext(f.t.Context(), method, url, strings.NewReader(body))
	lab.Must(err)
	request.Header = http.Header{"Accept": {kind}, "Content-Type": {kind}, "X-Forwarded-For": {"192.0.2.2"}}
	response, err := f.client.Do(request)
	lab.Must(err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	lab.Must(err)
	lab.Expect(response.StatusCode == status, "%s %s got %s: %s", method, url, response.Status, answer)
	if status == http.StatusOK {
		expectText("the type", response.Header.Get("Content-Type"), kind)
		expectValid(f.t, schemas[kind], string(answer))
	}
	return string(answer)
}

// schemas names the schema of each content type.
var schemas = map[string]string{heldType: "held", lostType: "lost", pidfType: "pidf-lo"}

// expectValid validates a document against one of the corpus's schemas. It does so in a subtest, so that
// without the corpus the validation shows as skipped and the rest of the test still runs.
func expectValid(t *testing.T, schema, document string) {
	t.Run("schema "+schema, func(t *testing.T) {
		path := testenv.Corpus(t, "schemas/"+schema+".xsd")
		lint := exec.Command(testenv.Program(t, "xmllint"), "--nonet", "--noout", "--schema", path, "-")
		lint.Stdin = strings.NewReader(document)
		if output, err := lint.CombinedOutput(); err != nil {
			t.Errorf("%v: %s\n%s", err, output, document)
		}
	})
}

func heldRequest(identifier string) string {
	if identifier != "" {
		identifier = `<device xmlns="urn:ietf:params:xml:ns:geopriv:held:id">` + identifier + `</device>`
	}
	return `<locationRequest xmlns="urn:ietf:params:xml:ns:geopriv:held">` + identifier + `</locationRequest>`
}

// locationURIs returns the HTTP and the SIP location URI of an INVITE, which must have one of each.
func locationURIs(invite string) (web, sip string) {
	uris := strings.Split(strings.Trim(field(invite, "Geolocation"), "<>"), ">, <")
	lab.Expect(len(uris) == 3 && strings.HasPrefix(uris[0], "cid:") && strings.HasPrefix(uris[2], "sip:"), "the Geolocation is %q", uris)
	expectText("the INVITE", invite, "geolocation-http", "geolocation-sip")
	return uris[1], uris[2]
}

// knowDevices imports a desk phone and a subnet.
func (p *peering) knowDevices() {
	p.pona.Command("locations", "import", p.inside.Write("devices.csv", `terminal,subnet,country,city,street,room,latitude,longitude
02:00:00:00:07:01,,US,Denver,Elm Street,701,39.7,-105
,198.51.100.0/24,US,Denver,Elm Street,702,39.7,-105
`)).Succeed()
}

// districts returns a routing table that finds the police by civic address, and the fire brigade by position.
func (p *peering) districts(first string) string {
	p.inside.Write("fire.geojson", `{"type": "FeatureCollection", "features": [{"type": "Feature",
"properties": {"ServiceURI": "sip:fire@192.0.2.2:5090", "ServiceURN": "urn:service:sos.fire", "DsplayName": "Denver Fire"},
"geometry": {"type": "Polygon", "coordinates": [[[-105.1, 39.6], [-104.9, 39.6], [-104.9, 39.8], [-105.1, 39.8], [-105.1, 39.6]]]}}]}`)
	return "[routing]\ndefault = [\"" + first + "\"]\nboundaries = [\"fire.geojson\"]\n" +
		"[[routing.rule]]\ncity = \"Boulder\"\nservice = \"police\"\nuris = [\"sip:police@192.0.2.2:5080;transport=tcp\"]\n"
}
