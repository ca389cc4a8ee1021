package console

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/emsvc/emsvc/chain"
)

// Condition is the current state of the PONA.
type Condition struct {
	Node  chain.MAC
	Place Place
	// PortsUp and PortsDown are the PONA's own ports.
	PortsUp, PortsDown []string
	// Routes are the routes that real calls use.
	Routes []Route
	// Unreachable has each relay that fails its health check, with the time when it last answered.
	Unreachable map[chain.MAC]time.Time
	Draining    bool
	// Alarms leaves out the alarms that only repeat one of the other fields.
	Alarms []string
}

// Route is a SIP route to a PSAP.
type Route struct {
	URI     string `json:"uri"`
	Reached bool   `json:"reached"` // it has answered since the PONA started
	Problem string `json:"problem,omitempty"`
	// Default marks a route that every call tries last.
	Default bool `json:"default"`
}

// answer is the overall status. It answers the question: can everybody here reach help right now?
type answer string

const (
	no      answer = "no"
	notAll  answer = "not-everybody"
	unknown answer = "unknown"
	yesBut  answer = "yes-but"
	yes     answer = "yes"
)

var worstFirst = []answer{no, notAll, unknown, yesBut, yes}

// maxSubjects is how many subjects of a reason are named. The rest are only counted.
const maxSubjects = 8

// verdict is the overall status, and the reasons for it, worst first.
type verdict struct {
	Answer  answer   `json:"answer"`
	Reasons []reason `json:"reasons"`
}

type reason struct {
	Answer   answer    `json:"answer"` // the overall status if this were the only reason
	Text     string    `json:"text"`
	Advice   string    `json:"advice"`
	Subjects []subject `json:"subjects,omitempty"`
	Unlisted int       `json:"unlisted,omitempty"`
}

// subject is a route, port, relay or alarm that a reason is about.
type subject struct {
	Text  string    `json:"text"`
	Node  chain.MAC `json:"node,omitzero"`
	Since time.Time `json:"since,omitzero"`
}

func (v *verdict) add(a answer, text, advice string, subjects ...subject) {
	listed := min(len(subjects), maxSubjects)
	v.Reasons = append(v.Reasons, reason{a, text, advice, subjects[:listed], len(subjects) - listed})
}

// judge computes the overall status. It says yes only if everything has been seen to
// work. The maps of nodes are nil until the nodes have been listed.
func judge(c Condition, nodes nodeList, findings audit) verdict {
	v := verdict{Answer: yes, Reasons: []reason{}}
	v.judgeRoutes(c.Routes)
	v.judgePorts(c, nodes)
	v.judgeRelays(c, nodes)
	if findings.Total > 0 {
		var kinds []subject
		for _, g := range findings.Kinds {
			kinds = append(kinds, subject{Text: fmt.Sprintf("%s: %d", g.Title, g.Total)})
		}
		v.add(yesBut, count(findings.Total, "finding", "findings")+" of the audit could send help to the wrong location.", "The Audit page says how to fix each finding.", kinds...)
	}
	if len(c.Alarms) > 0 {
		v.add(yesBut, "The PONA has raised "+count(len(c.Alarms), "alarm", "alarms")+".", "Tell whoever runs the network. `pona status` lists them all.", texts(c.Alarms)...)
	}
	slices.SortStableFunc(v.Reasons, func(a, b reason) int {
		return slices.Index(worstFirst, a.Answer) - slices.Index(worstFirst, b.Answer)
	})
	if len(v.Reasons) > 0 {
		v.Answer = v.Reasons[0].Answer
	}
	return v
}

func (v *verdict) judgeRoutes(routes []Route) {
	var failing, silent []subject
	for _, r := range routes {
		if r.Problem != "" {
			failing = append(failing, subject{Text: r.URI + " " + r.Problem})
		} else if !r.Reached {
			silent = append(silent, subject{Text: r.URI})
		}
	}
	const arrangeTest = "Some call centres never answer a SIP OPTIONS probe. Arrange a test call with yours, and check the route if that fails."
	defaults := slices.DeleteFunc(slices.Clone(routes), func(r Route) bool { return !r.Default || r.Problem != "" })
	switch {
	case len(failing) == len(routes):
		v.add(no, "No route to an emergency call centre works.",
			"Tell people to call from a mobile or an outside line. Then check the PONA's IP link, and ring the carrier.", failing...)
		return
	case len(failing)+len(silent) == len(routes):
		v.add(unknown, "No emergency call centre has answered since the PONA started.", arrangeTest, silent...)
	case len(defaults) > 0 && !slices.ContainsFunc(defaults, func(r Route) bool { return r.Reached }):
		v.add(unknown, "The default route has yet to answer, and the others serve only some locations.", arrangeTest, silent...)
	}
	if len(defaults) == 0 {
		v.add(notAll, "The default route is down, so a call gets through only where another route serves the caller's location.",
			"Tell people to call from a mobile if a call is not answered. Ring the carrier or the centre.", failing...)
	} else if len(failing) > 0 {
		v.add(yesBut, count(len(failing), "route to a call centre is", "routes to call centres are")+" down.",
			"Calls take the next route, which may lead to another centre. Ring the carrier or the centre.", failing...)
	}
}

func (v *verdict) judgePorts(c Condition, nodes nodeList) {
	var stranded []*Node // relays on a port that is down, which shows well before their health checks fail
	for _, n := range nodes.byHealth[Healthy] {
		if _, silent := c.Unreachable[n.Node]; !silent && n.Parent == c.Node && slices.Contains(c.PortsDown, n.ParentPort) {
			stranded = append(stranded, n)
		}
	}
	switch {
	case len(c.PortsUp) == 0:
		v.add(no, "The PONA is cut off from the site: none of its ports is up.",
			"Tell people to call from a mobile or an outside line. Then check the PONA's cables, and the switch at their other end.", texts(c.PortsDown)...)
	case len(stranded) > 0:
		v.add(notAll, "The PONA's link to "+count(len(stranded), "relay", "relays")+" is down, so calls from there may not get through.",
			"Tell people there to call from a mobile. Check the cable on "+strings.Join(c.PortsDown, ", ")+".", places(stranded)...)
	case len(c.PortsDown) > 0:
		v.add(yesBut, count(len(c.PortsDown), "port of the PONA is", "ports of the PONA are")+" down.",
			"Check the cable. If the port is not in use, take it out of `ports`.", texts(c.PortsDown)...)
	}
	if c.Draining {
		v.add(unknown, "This PONA is draining, and sends new calls to others.", "Look at another PONA's console, or run `pona drain --cancel`.")
	}
}

func (v *verdict) judgeRelays(c Condition, nodes nodeList) {
	if len(c.Unreachable) > 0 {
		v.add(notAll, count(len(c.Unreachable), "relay does", "relays do")+" not answer, so calls from there may not get through.",
			"Tell people there to call from a mobile. Check the power and the uplink of each relay named here. If one is gone for good, run `pona audit --retire MAC`.",
			outages(c.Unreachable, nodes)...)
	}
	if nodes.byAddress == nil {
		v.add(unknown, "The relays have yet to be listed.", "Wait a moment.")
	}
	if untested := nodes.byHealth[Untested]; len(untested) > 0 {
		v.add(unknown, count(len(untested), "relay has", "relays have")+" yet to answer this PONA.", "After a restart, each relay either answers or fails its health check within a minute.", places(untested)...)
	}
	if unverified := nodes.byHealth[Unverified]; len(unverified) > 0 {
		v.add(yesBut, "The PONA cannot verify "+count(len(unverified), "relay", "relays")+", so the locations of callers there are unverified.",
			"Give each of these relays, and every relay between it and the PONA, a key from `pona enroll`.", places(unverified)...)
	}
}

// outages returns one subject for each unreachable branch of the tree, largest first. It
// names only the branch's top relay, where the fault is likely to be.
func outages(unreachable map[chain.MAC]time.Time, nodes nodeList) (all []subject) {
	size := map[chain.MAC]int{}
	for top := range unreachable {
		for range chain.MaxHops { // The bound is needed because stale reports may form a loop.
			n := nodes.byAddress[top]
			if n == nil {
				break
			} else if _, silent := unreachable[n.Parent]; !silent {
				break
			}
			top = n.Parent
		}
		size[top]++
	}
	for top, branch := range size {
		s := subject{Text: "Relay " + top.String(), Node: top, Since: unreachable[top]}
		if n := nodes.byAddress[top]; n != nil {
			s.Text = n.Place.name()
		}
		if branch > 1 {
			s.Text += ", and " + count(branch-1, "relay", "relays") + " below it"
		}
		all = append(all, s)
	}
	slices.SortFunc(all, func(a, b subject) int { return cmp.Or(size[b.Node]-size[a.Node], slices.Compare(a.Node[:], b.Node[:])) })
	return all
}

func places(nodes []*Node) (all []subject) {
	for _, n := range nodes {
		all = append(all, subject{Text: n.Place.name(), Node: n.Node})
	}
	return all
}

func texts(lines []string) (all []subject) {
	for _, line := range lines {
		all = append(all, subject{Text: line})
	}
	return all
}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
