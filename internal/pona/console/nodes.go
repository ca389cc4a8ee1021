package console

import (
	"net/http"
	"time"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/locdb"
)

// Health is the result of a node's health checks.
type Health string

// These are the states of health.
const (
	Healthy     Health = "ok"
	Unreachable Health = "unreachable" // it fails its health check
	Unverified  Health = "unverified"  // it answers, but the PONA cannot verify its hops
	Untested    Health = "untested"    // it has neither answered nor failed since this process started
	Elsewhere   Health = "elsewhere"   // another PONA monitors it
	Retired     Health = "retired"     // the operator has marked it as permanently removed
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

// Port is one port of a node, with the location and the PSAP routes that a caller on it would get.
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
		l.byAddress[n.Node] = n
		l.byHealth[n.Health] = append(l.byHealth[n.Health], n)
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
		return httpError(http.StatusBadRequest, "%v", err)
	}
	list, err := c.nodes.await(w, r)
	if err != nil {
		return err
	}
	n := list.value.byAddress[address]
	if n == nil {
		return httpError(http.StatusNotFound, "no node %s has reported", address)
	}
	return reply(w, nodeDetail{*n, append([]Port{}, c.site.Ports(address)...)})
}
