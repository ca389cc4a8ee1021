package sitekey

// ClusterKeys returns the key that seals what a site's PONAs share, and the key that names it.
func (s *Secret) ClusterKeys() (sealing, naming Key) {
	return s.derive("cluster sealing", nil), s.derive("cluster naming", nil)
}
