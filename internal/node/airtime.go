package node

import (
	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/wifi/airtime"
)

func (n *Node) airtimeOrders() (c airtime.Config, radios []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range n.ports {
		if p.medium == chain.MediumWiFi {
			radios = append(radios, p.name)
		}
	}
	return n.config.Airtime, radios
}

func (n *Node) countAirtime(counters map[string]uint64) {
	c := n.airtime.Report().Counts
	counters["airtime_granted"], counters["airtime_borrowed"] = c.Granted, c.Borrowed
	counters["airtime_refused"], counters["airtime_preempted"] = c.Refused, c.Preempted
	counters["airtime_malformed"], counters["airtime_stranger"], counters["airtime_unsent"] = c.Malformed, c.Stranger, c.Unsent
}
