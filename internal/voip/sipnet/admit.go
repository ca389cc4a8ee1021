package sipnet

import "net/netip"

// streamsPerSource limits the connections from one address, so that it cannot crowd out others.
const streamsPerSource = 16

func (s *Stack) admits(from netip.Addr) bool { return s.config.Admit == nil || s.config.Admit(from) }

func (s *Stack) admitsStream(from netip.Addr) bool {
	if s.config.Admit == nil {
		return true
	} else if !s.config.Admit(from) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	held := 0
	for t, c := range s.streams {
		if c.inbound && t.Address.Addr() == from {
			held++
		}
	}
	return held < streamsPerSource
}
