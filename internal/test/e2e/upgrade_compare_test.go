package e2e

// This file compares what the release and the new build print. It reads JSON without the product's own types,
// because a field that was renamed in a type would be renamed on both sides of the comparison.

import (
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/emsvc/emsvc/internal/lab"
)

var metricLabel = regexp.MustCompile(`[{,](\w+)="`)

// monitoredNames returns the names that an operator's monitoring of a daemon can depend on: the keys of
// `status --json`, which include the counters, and the metrics with their types and labels.
func monitoredNames(d *lab.Daemon) []string {
	names := jsonKeys("status", json.RawMessage(d.Command("status", "--json").Succeed()))
	for line := range strings.Lines(askConsole(d, "/metrics", http.StatusOK)) {
		if strings.HasPrefix(line, "# TYPE ") {
			names = append(names, strings.TrimSpace(line))
		}
		if strings.HasPrefix(line, "#") {
			continue
		}
		metric := line[:strings.IndexAny(line, "{ ")]
		names = append(names, metric)
		for _, label := range metricLabel.FindAllStringSubmatch(line, -1) {
			names = append(names, metric+"{"+label[1]+"}")
		}
	}
	lab.Expect(slices.Contains(names, "status.counters.reloads"), "the status of %s has no counters: %q", d.Host.Name, names)
	return names
}

// gatewayStatusNames returns the keys of `sos gateway status --json`, which include the counters.
func gatewayStatusNames(h *lab.Host) []string {
	status := h.Start("sos", "gateway", "status", "--json", "--state-dir", h.File("sos")).Succeed()
	names := jsonKeys("status", json.RawMessage(status))
	lab.Expect(slices.Contains(names, "status.counters"), "the gateway's status has no counters: %s", status)
	return names
}

// jsonKeys returns the path of every key in a JSON value, such as "status.ports[].name".
func jsonKeys(path string, value json.RawMessage) (keys []string) {
	var object map[string]json.RawMessage
	var array []json.RawMessage
	switch {
	case json.Unmarshal(value, &object) == nil:
		for key, member := range object {
			keys = append(keys, path+"."+key)
			keys = append(keys, jsonKeys(path+"."+key, member)...)
		}
	case json.Unmarshal(value, &array) == nil:
		for _, element := range array {
			keys = append(keys, jsonKeys(path+"[]", element)...)
		}
	}
	return keys
}

// faultKeys matches the keys that a status has only while a route or a relay does not answer. The release may show them
// for a moment, for example if it probes a route before the PSAP has started.
var faultKeys = regexp.MustCompile(`^status\.(routes\[\]\.problem|unreachable)`)

// expectNames waits until the new build shows every name that the release showed. It has to wait, because
// some keys appear only once a daemon has heard from its neighbours.
func expectNames(s *lab.Site, who string, released []string, current func() []string) {
	var missing []string
	defer func() { lab.Expect(len(missing) == 0, "after the upgrade, %s lacks %q", who, missing) }()
	s.Await(who+" shows the names of the release", func() bool {
		shown := current()
		missing = slices.DeleteFunc(slices.Clone(released), func(name string) bool {
			return slices.Contains(shown, name) || faultKeys.MatchString(name)
		})
		return len(missing) == 0
	})
}

// storedData is what a PONA's commands print of its location database and its call records.
type storedData struct {
	locations, history string
	endedCalls         map[string]rawRecord // The key is the record's ID.
}

// rawRecord is a call record, as the JSON text of each field.
type rawRecord map[string]json.RawMessage

// readStoredData waits until a PONA has the record of a call that has ended, and returns what it has stored.
func readStoredData(s *lab.Site, pona *lab.Daemon) storedData {
	var data storedData
	s.Await("a call record is complete", func() bool {
		data.endedCalls = endedCallRecords(pona)
		return len(data.endedCalls) > 0
	})
	data.locations = pona.Command("locations", "export").Succeed()
	data.history = pona.Command("locations", "history", "--json").Succeed()
	expectText("the exported locations", data.locations, "room301", "room302", "room303", "Süd", "Atrium")
	expectText("the history of the locations", data.history, "Lobby", "Atrium")
	return data
}

func endedCallRecords(pona *lab.Daemon) map[string]rawRecord {
	var export struct{ Calls []rawRecord }
	lab.Must(json.Unmarshal([]byte(pona.Command("calls", "export", "--json").Succeed()), &export))
	ended := map[string]rawRecord{}
	for _, record := range export.Calls {
		if record["ended"] != nil {
			ended[string(record["id"])] = record
		}
	}
	return ended
}

// expectKept checks that an upgraded PONA prints the same locations, and every field of every earlier call record.
func (released storedData) expectKept(pona *lab.Daemon) {
	locations := pona.Command("locations", "export").Succeed()
	lab.Expect(locations == released.locations, "the locations were:\n%s\nand are:\n%s", released.locations, locations)
	history := pona.Command("locations", "history", "--json").Succeed()
	lab.Expect(history == released.history, "the history of the locations was:\n%s\nand is:\n%s", released.history, history)

	current := endedCallRecords(pona)
	for id, record := range released.endedCalls {
		for _, field := range slices.Sorted(maps.Keys(record)) {
			was, is := record[field], current[id][field]
			lab.Expect(string(was) == string(is), "field %q of call record %s was %s, and is %s", field, id, was, is)
		}
	}
}
