package console

import (
	"net/http"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/locdb"
)

// Health is how a node stands with the PONA.
type Health string

// The healths.
const (
	Healthy     Health = "ok"
	Unreachable Health = "unreachable" // it fails its test connection
	Unverified  Health = "unverified"  // it answers, but its hops are not believed
	Untested    Health = "untested"    // it has yet to answer this process, and has yet to fail
	Elsewhere   Health = "elsewhere"   // another PONA watches it
	Retired     Health = "retired"     // the operator says that it is gone for good
)

// Node is a PONA or an enrolled relay.
type Node struct {
	Node chain.MAC `json:"node"`
	// Kind is "pona", "access-point" or "relay".
	Kind       string    `json:"kind"`
	Parent     chain.MAC `json:"parent,omitzero"`
	ParentPort string    `json:"parent_port,omitempty"`
	Place      Place     `json:"place"`
	Health     Health    `json:"health"`
	// Since is when an unreachable node last answered.
	Since    time.Time       `json:"since,omitzero"`
	Findings []locdb.Finding `json:"findings,omitempty"`
}

// Port is what a caller on one of a node's ports would get.
type Port struct {
	Name   string   `json:"name"`
	Medium string   `json:"medium"`
	Place  Place    `json:"place"`
	Routes []string `json:"routes"`
}

type nodeList struct {
	Nodes []Node `json:"nodes"`

	byAddress map[chain.MAC]*Node
	byHealth  map[Health][]*Node
}

func listNodes(nodes []Node) nodeList {
	l := nodeList{append([]Node{}, nodes...), map[chain.MAC]*Node{}, map[Health][]*Node{}}
	for i := range l.Nodes {
		n := &l.Nodes[i]
		l.byAddress[n.Node], l.byHealth[n.Health] = n, append(l.byHealth[n.Health], n)
	}
	return l
}

type nodeDetail struct {
	Node
	Ports []Port `json:"ports"`
}

func (c *Console) serveNode(w http.ResponseWriter, r *http.Request, _ Credential) error {
	var address chain.MAC
	if err := address.UnmarshalText([]byte(r.PathValue("node"))); err != nil {
		return refusal(http.StatusBadRequest, "%v", err)
	}
	list, err := c.nodes.await(w, r)
	if err != nil {
		return err
	}
	n := list.value.byAddress[address]
	if n == nil {
		return refusal(http.StatusNotFound, "no node %s has reported", address)
	}
	return reply(w, nodeDetail{*n, append([]Port{}, c.site.Ports(address)...)})
}
