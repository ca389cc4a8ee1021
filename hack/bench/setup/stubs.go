package setup

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"

	"github.com/emsvc/emsvc/internal/lab"
)

const heldAnswer = `<?xml version="1.0" encoding="UTF-8"?>
<locationResponse xmlns="urn:ietf:params:xml:ns:geopriv:held">
<locationUriSet expires="2099-01-01T00:00:00Z"><locationURI>http://127.0.0.1:8080/location/1</locationURI></locationUriSet>
<presence xmlns="urn:ietf:params:xml:ns:pidf" entity="pres:caller@example.org"><tuple id="a"><status>
<geopriv xmlns="urn:ietf:params:xml:ns:pidf:geopriv10"><location-info>
<Point xmlns="http://www.opengis.net/gml" srsName="urn:ogc:def:crs:EPSG::4326"><pos>40.02 -105.27</pos></Point>
</location-info><usage-rules/><method>Wiremap</method></geopriv>
</status></tuple></presence></locationResponse>`

const lostAnswer = `<?xml version="1.0" encoding="UTF-8"?>
<findServiceResponse xmlns="urn:ietf:params:xml:ns:lost1">
<mapping expires="2099-01-01T00:00:00Z" lastUpdated="2026-01-01T00:00:00Z" source="lost.example.org" sourceId="1">
<displayName xml:lang="en">District 1</displayName><service>urn:service:sos</service><uri>sip:psap@` + proxyPSAP + `</uri>
</mapping><path><via source="lost.example.org"/></path><locationUsed id="a"/></findServiceResponse>`

// stubServers is a HELD and a LoST server for Kamailio. They look nothing up, and answer each request with one write.
type stubServers struct{ connections, requests atomic.Int64 }

func serveStubs(in *lab.Site, h *lab.Host) *stubServers {
	var listener net.Listener
	lab.Must(h.Do(func() (err error) {
		listener, err = net.Listen("tcp", "127.0.0.1:8080")
		return err
	}))
	in.Defer(func() { _ = listener.Close() }) // Its connections end when their peers do.
	c := new(stubServers)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			c.connections.Add(1)
			go c.serve(conn)
		}
	}()
	return c
}

func (c *stubServers) serve(conn net.Conn) {
	defer conn.Close()
	response := func(kind, body string) []byte {
		return fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nContent-Type: application/%s+xml\r\nContent-Length: %d\r\n\r\n%s", kind, len(body), body)
	}
	answers := map[string][]byte{"/held": response("held", heldAnswer), "/lost": response("lost", lostAnswer)}
	for r := bufio.NewReader(conn); ; {
		request, err := http.ReadRequest(r)
		if err != nil {
			return
		}
		c.requests.Add(1)
		_, _ = io.Copy(io.Discard, request.Body) // If this or the write fails, the next read fails too.
		_, _ = conn.Write(answers[request.URL.Path])
	}
}
