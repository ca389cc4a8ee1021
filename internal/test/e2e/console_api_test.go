package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/lab"
)

func TestConsoleOverTLS(t *testing.T) {
	t.Parallel()
	play(t, func(s *lab.Site) {
		const name = "pona.example.org"
		host := s.Host("pona")
		authority := lab.NewAuthority("site")
		s.Outside(host) // No PSAP listens there.
		s.Cable(host, "eth1", s.Host("terminal"), "eth0")
		host.Write("console.pem", authority.Issue(name))
		config := `ports = ["eth1"]` + lab.Address + lab.Routing + "[console]\ncertificate = \"console.pem\"\n"
		pona := host.PONA(config)
		pona.AwaitReady()

		client := clientOn(host)
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM([]byte(authority.PEM()))
		transport := client.Transport.(*http.Transport)
		transport.TLSClientConfig, transport.ForceAttemptHTTP2 = &tls.Config{RootCAs: roots, ServerName: name}, true
		get := func(path, key string, status int) string {
			request, err := http.NewRequest(http.MethodGet, "https://"+lab.ConsoleAddress+path, nil)
			lab.Must(err)
			request.Host = name
			request.Header.Set("Authorization", "Bearer "+key)
			response, err := client.Do(request)
			lab.Must(err)
			defer response.Body.Close()
			body, err := io.ReadAll(response.Body)
			lab.Expect(err == nil && response.StatusCode == status && response.ProtoMajor == 2, "%s got %s %s, %v: %s", path, response.Proto, response.Status, err, body)
			return string(body)
		}
		lab.Expect(pona.Command("console", "list").Wait() == 1, "there is a key from the start")
		lab.Expect(pona.Command("console", "add", "front desk").Wait() == 2, "a name may have a space")
		key := pona.ConsoleKey("front-desk", "viewer")
		list := pona.Command("console", "list", "--json").Succeed()
		lab.Expect(strings.Contains(list, `"name":"front-desk","role":"viewer"`) && !strings.Contains(list, key), "the list is %s", list)

		get("/metrics", "", http.StatusOK)
		get("/api/v1/overview", key, http.StatusMisdirectedRequest)
		pona.Reload(config + `hosts = ["` + name + `"]`)
		pona.AwaitAlarm("does not answer")
		expectText("the overview", get("/api/v1/overview", key, http.StatusOK), `"answer":"no"`, "No route to an emergency call centre works")
		pona.Command("console", "revoke", "front-desk").Succeed()
		get("/api/v1/overview", key, http.StatusUnauthorized)

		for mistake, key := range map[string]string{`tiles = "https://tiles.example.org; script-src */{z}/{x}/{y}"`: "console.tiles", `hosts = ["https://pona"]`: "console.hosts"} {
			pona.Configure(config + mistake)
			run := pona.Command("run")
			lab.Expect(run.Wait() == 2 && strings.Contains(run.Log(), key), "%s gives %s", mistake, run.Log())
		}
	})
}
