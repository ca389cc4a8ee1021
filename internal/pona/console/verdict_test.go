package console

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/locdb"
)

func mac(n byte) chain.MAC { return chain.MAC{2, 0, 0, 0, 0, n} }

func healthyCondition() Condition {
	return Condition{Node: mac(1), PortsUp: []string{"eth1"}, Routes: []Route{{URI: "sip:city", Reached: true, Default: true}, {URI: "sip:campus", Reached: true}}}
}

// healthyNodes returns a PONA, a relay and an access point, connected in a line.
func healthyNodes() []Node {
	return []Node{
		{Node: mac(1), Kind: "pona", Health: Healthy},
		{Node: mac(2), Kind: "relay", Health: Healthy, Parent: mac(1), Place: Place{Building: "Clinic"}},
		{Node: mac(3), Kind: "access-point", Health: Healthy, Parent: mac(2), Place: Place{Building: "Clinic", Spot: "Room 12"}},
	}
}

func TestVerdict(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*Condition, []Node)
		want   answer
		first  string
	}{
		"all is well":           {func(*Condition, []Node) {}, yes, ""},
		"a relay is retired":    {func(_ *Condition, n []Node) { n[2].Health = Retired }, yes, ""},
		"an alarm":              {func(c *Condition, _ []Node) { c.Alarms = []string{"disk full"} }, yesBut, "1 alarm"},
		"a spare port is down":  {func(c *Condition, _ []Node) { c.PortsDown = []string{"eth2"} }, yesBut, "1 port"},
		"a relay is unverified": {func(_ *Condition, n []Node) { n[2].Health = Unverified }, yesBut, "cannot verify 1 relay"},
		"a first route is down": {func(c *Condition, _ []Node) { c.Routes[1].Problem = "down" }, yesBut, "1 route"},
		"just restarted":        {func(_ *Condition, n []Node) { n[2].Health = Untested }, unknown, "yet to answer"},
		"no route has answered": {func(c *Condition, _ []Node) { c.Routes[0].Reached, c.Routes[1].Reached = false, false }, unknown, "has answered"},
		"the default is silent": {func(c *Condition, _ []Node) { c.Routes[0].Reached = false }, unknown, "default route has yet"},
		"another is silent":     {func(c *Condition, _ []Node) { c.Routes[1].Reached = false }, yes, ""},
		"draining":              {func(c *Condition, _ []Node) { c.Draining = true }, unknown, "draining"},
		"the default is down":   {func(c *Condition, _ []Node) { c.Routes[0].Problem = "down" }, notAll, "default route"},
		"a relay is silent": {func(c *Condition, _ []Node) {
			c.Alarms, c.Unreachable = []string{"disk full"}, map[chain.MAC]time.Time{mac(3): {}}
		}, notAll, "1 relay does not answer"},
		"a port with a relay is down": {func(c *Condition, n []Node) { c.PortsDown, n[1].ParentPort = []string{"eth2"}, "eth2" }, notAll, "link to 1 relay"},
		"every route is down":         {func(c *Condition, _ []Node) { c.Routes[0].Problem, c.Routes[1].Problem = "down", "down" }, no, "No route"},
		"there is no route":           {func(c *Condition, _ []Node) { c.Routes = nil }, no, "No route"},
		"no port is up":               {func(c *Condition, _ []Node) { c.PortsUp = nil }, no, "cut off"},
	} {
		condition, nodes := healthyCondition(), healthyNodes()
		test.change(&condition, nodes)
		v := judge(condition, listNodes(nodes), audit{})
		if v.Answer != test.want || (len(v.Reasons) == 0) != (test.first == "") || test.first != "" && !strings.Contains(v.Reasons[0].Text, test.first) {
			t.Errorf("%s: %+v", name, v)
		}
	}
	if v := judge(healthyCondition(), nodeList{}, audit{}); v.Answer != unknown {
		t.Errorf("before the nodes are listed: %+v", v)
	}
}

func TestOutageIsNamedForItsHighestRelay(t *testing.T) {
	since := time.Unix(1e9, 0)
	silent := map[chain.MAC]time.Time{mac(2): since, mac(3): since, mac(9): since}
	want := []subject{{"Clinic, and 1 relay below it", mac(2), since}, {"Relay 02:00:00:00:00:09", mac(9), since}}
	if diff := cmp.Diff(want, outages(silent, listNodes(healthyNodes()))); diff != "" {
		t.Error(diff)
	}
	looped := healthyNodes()
	looped[1].Parent = mac(3)
	if got := outages(silent, listNodes(looped)); len(got) < 2 {
		t.Errorf("a loop hides an outage: %v", got)
	}
}

func TestAuditCountsWhatItDoesNotList(t *testing.T) {
	a := runAudit(func(each func(locdb.Finding)) {
		each(locdb.Finding{Kind: "novel"})
		for range maxFindings + 5 {
			each(locdb.Finding{Kind: "missing-floor"})
		}
	})
	if a.Total != maxFindings+6 || len(a.Kinds) != 2 || a.Kinds[0].Total != maxFindings+5 || len(a.Kinds[0].Findings) != maxFindings || a.Kinds[1].Title != "novel" {
		t.Errorf("%d findings of %d kinds", a.Total, len(a.Kinds))
	}
}
