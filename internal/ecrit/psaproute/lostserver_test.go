package psaproute

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func request(kind, attributes, profile, loc, service string) string {
	if loc != "" {
		loc = fmt.Sprintf(`<location id="l&amp;1" profile=%q>%s</location>`, profile, loc)
	}
	return fmt.Sprintf(`<%s xmlns="urn:ietf:params:xml:ns:lost1" %s>%s<service>%s</service></%[1]s>`, kind, attributes, loc, service)
}

func find(shape string) string {
	return request("findService", "", "geodetic-2d", shape, "urn:service:sos")
}
func point(pos string) string { return "<Point><pos>" + pos + "</pos></Point>" }

func civic(attributes, elements, service string) string {
	return request("findService", attributes, "civic", "<civicAddress>"+elements+"</civicAddress>", "urn:service:"+service)
}

// newPoster returns a function that sends a request to the handler, and a function that validates
// all answers so far against the LoST schemas. The validation is a subtest, which skips without the corpus.
func newPoster(t *testing.T, handler http.Handler) (post func(request string) string, validate func()) {
	var answers []string
	dir := t.TempDir()
	check := func(t *testing.T, program string, args ...string) {
		if output, err := exec.Command(program, append(args, answers...)...).CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, output)
		}
	}
	validate = func() {
		t.Run("XML Schema", func(t *testing.T) {
			schema := testenv.Corpus(t, "schemas/lost.xsd")
			check(t, testenv.Program(t, "xmllint"), "--nonet", "--noout", "--schema", schema)
		})
		t.Run("RELAX NG", func(t *testing.T) {
			schema := testenv.Corpus(t, "schemas/lost.rnc")
			check(t, testenv.Program(t, "jing"), "-c", schema)
		})
	}
	post = func(request string) string {
		response := httptest.NewRecorder()
		handler.ServeHTTP(response, httptest.NewRequest(http.MethodPost, "/lost", strings.NewReader(request)))
		if response.Code != http.StatusOK || response.Header().Get("Content-Type") != "application/lost+xml" {
			t.Errorf("status %d, %v", response.Code, response.Header())
		}
		answers = append(answers, filepath.Join(dir, fmt.Sprint(len(answers), ".xml")))
		testenv.Check(t, os.WriteFile(answers[len(answers)-1], response.Body.Bytes(), 0o600))
		return response.Body.String()
	}
	return post, validate
}

func siteServer(t *testing.T, fallback ...string) http.Handler {
	return open(t, site, Options{Routes: map[string]string{"carrier": "sip:911@carrier.test;transport=tcp"}}).Handler("pona", fallback)
}

func TestServer(t *testing.T) {
	const (
		ring  = "<exterior><LinearRing><posList>2.9 2.9 2.9 3.1 3.1 3.1 2.9 2.9</posList></LinearRing></exterior>"
		axes  = "<pos>3 3</pos><semiMajorAxis>90</semiMajorAxis><semiMinorAxis>9</semiMinorAxis><orientation>9</orientation>"
		round = "<pos>%s</pos><radius>20000</radius>"
	)
	wide, err := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(find(point("3 3")))
	testenv.Check(t, err)
	post, validate := newPoster(t, siteServer(t, "sip:default@psap.test"))
	defer validate()
	for request, want := range map[string][]string{ // A leading "!" marks text that must be absent.
		find(point("3 3")): {"sip:county@", "county &amp; &lt;Co&gt;", `locationUsed id="l&amp;1"`, `via source="pona.invalid"`, "!serviceBoundary", "!warnings"},
		wide:               {"sip:county@"},
		find("<Circle>" + fmt.Sprintf(round, "3 3") + "</Circle>"):          {"sip:county@"},
		find("<Sphere>" + fmt.Sprintf(round, "3 3 9") + "</Sphere>"):        {"sip:county@"},
		find("<Ellipse>" + axes + "</Ellipse>"):                             {"sip:county@"},
		find("<Ellipsoid>" + axes + "</Ellipsoid>"):                         {"sip:county@"},
		find("<Polygon>" + ring + "</Polygon>"):                             {"sip:county@"},
		find("<Prism><base><Polygon>" + ring + "</Polygon></base></Prism>"): {"sip:county@"},
		find("<Circle>" + fmt.Sprintf(round, "3 4.1") + "</Circle>"):        {"sip:county@"},
		find("<Circle>" + fmt.Sprintf(round, "0.05 30.05") + "</Circle>"):   {"sip:island@", "!serviceNumber"},
		find("<ArcBand><pos>3 3</pos><innerRadius>300000</innerRadius><outerRadius>310000</outerRadius><startAngle>80</startAngle><openingAngle>20</openingAngle></ArcBand>"): {"sip:default@"},

		find(point("50 50")):    {"sip:default@", "<defaultMappingReturned"},
		find(point("0.5 1.5")):  {"sip:campus@", "!sip:county@", "<serviceBoundaryReference"},
		find(point("95 0")):     {"<locationInvalid"},
		find("<civicAddress/>"): {"<locationInvalid"},
		find(""):                {"<badRequest"},
		"<a \x01":               {"<badRequest"},
		"<locationRequest/>":    {"<badRequest"},

		strings.Repeat("<a>", 40):                        {"<badRequest", "too deep"},
		find(point("3 3")) + strings.Repeat(" ", 64<<10): {"<badRequest", "too long"},
		strings.Replace(find(point("3 3")), "</service>", `</service><path><via source="pona.invalid"/></path>`, 1): {"<loop"},

		civic(`validateLocation="true" serviceBoundary="value"`, "<A3>x</A3><PC>80302</PC>", "sos"): {"sip:boulder@", "<ca:PC>80302<", "<unchecked>A3 PC<"},
		civic("", "<country>us</country><A1>CO</A1>", "sos"):                                        {"<uri>sip:911@carrier.test;transport=tcp<", "!serviceBoundary"},
		civic("", "<PC>80302</PC>", "sos.fire"):                                                     {"sip:boulder@", "<serviceSubstitution", "!serviceBoundary"},
		civic("", "<A3>Boulder</A3>", "test.sos.police"):                                            {"sip:police@", "!sip:boulder@", ">urn:service:test.sos.police<"},
		civic("", "<A3>Boulder</A3>", "counseling"):                                                 {"<serviceNotImplemented"},

		request("findService", `serviceBoundary="value"`, "geodetic-2d", point("0.5 1.5"), ""):    {"<gml:posList>0 1 0 2 1 2 1 1 0 1<"},
		request("findService", "", "a b", point("3 3"), ""):                                       {`unsupportedProfiles="unreadable"`},
		request("listServices", "", "", "", ""):                                                   {">urn:service:sos<"},
		request("listServices", "", "", "", "urn:service:sos"):                                    {">urn:service:sos.enterprise-security urn:service:sos.fire urn:service:sos.police<"},
		request("listServices", "", "", "", "urn:service:sos.fire"):                               {"<serviceList><"},
		request("listServicesByLocation", "", "geodetic-2d", point("0.5 0.5"), "urn:service:sos"): {">urn:service:sos.enterprise-security urn:service:sos.fire<"},
		request("getServiceBoundary", `key="none"`, "", "", ""):                                   {"<notFound"},
	} {
		answer := post(request)
		for _, part := range want {
			if text, absent := strings.CutPrefix(part, "!"); strings.Contains(answer, text) == absent {
				t.Errorf("%.400s\nwant %s in\n%s", request, part, answer)
			}
		}
	}
	key := regexp.MustCompile(`key="\w+"`).FindString(post(find(point("0.5 1.5"))))
	if answer := post(request("getServiceBoundary", key, "", "", "")); !strings.Contains(answer, "0 1 0 2 1 2 1 1 0 1") {
		t.Error(answer)
	}
}

func TestServerWithOddDefaults(t *testing.T) {
	for fallback, want := range map[string]string{"unknown-name": "<notFound", "sips:psap.test": "sips:psap.test"} {
		post, validate := newPoster(t, siteServer(t, fallback))
		if answer := post(find(point("50 50"))); !strings.Contains(answer, want) {
			t.Error(answer)
		}
		validate()
	}
}

func TestServerAnswersTheRFCExamples(t *testing.T) {
	paths, _ := filepath.Glob(testenv.Corpus(t, "examples/lost/*-[fl]*[esn].xml"))
	post, validate := newPoster(t, siteServer(t, "sip:default@psap.test"))
	defer validate()
	asked := 0
	for _, path := range paths {
		text, err := os.ReadFile(path)
		testenv.Check(t, err)
		if strings.Contains(path, "Response") {
			continue
		}
		asked++
		if !strings.Contains(post(string(text)), "Response>") {
			t.Error(path)
		}
	}
	if asked != 7 {
		t.Errorf("%d requests", asked)
	}
}

func TestOnePONAServesAnother(t *testing.T) {
	upstream := httptest.NewServer(siteServer(t, "sip:default@psap.test"))
	defer upstream.Close()
	r := open(t, fmt.Sprintf("lost = [%q]", upstream.URL), Options{})
	r.prefetchAt(t, 0, at(3, 3), at(0.5, 1.5), boulder)
	r.expect(t, "sos", at(3, 3), "sos county")
	r.expect(t, "sos.fire", at(0.6, 1.6), "sos.fire fire campus")
	r.expect(t, "sos.police", boulder, "sos.police police boulder")
	post, validate := newPoster(t, r.Handler("second.test", nil))
	defer validate()
	answer := post(find(point("0.5 10.5")))
	if !strings.Contains(answer, "sip:old@") || !strings.Contains(answer, `source="pona.invalid" sourceId="boundary-4"`) {
		t.Error(answer)
	}
}

func TestAPONAThatAsksItselfEnds(t *testing.T) {
	server := httptest.NewUnstartedServer(nil)
	r := open(t, fmt.Sprintf("lost = ['http://%s']", server.Listener.Addr()), Options{})
	server.Config.Handler = r.Handler("self.test", []string{"sip:default@psap.test"})
	server.Start()
	defer server.Close()
	testenv.Check(t, r.Fetch(t.Context(), "sos", boulder))
	r.expect(t, "sos", boulder, "sos default")
}
