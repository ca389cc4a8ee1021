package sitekey

// ClusterKeys returns the key that encrypts the records that a site's PONAs share, and the key that derives their
// names.
func (s *Secret) ClusterKeys() (sealing, naming Key) {
	return s.derive("cluster sealing", nil), s.derive("cluster naming", nil)
}
