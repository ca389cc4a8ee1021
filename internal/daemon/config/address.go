package config

import (
	"fmt"
	"net/netip"
	"strings"
)

// Address is an address and port to listen on.
type Address struct{ netip.AddrPort }

// UnmarshalText implements [encoding.TextUnmarshaler]. ":5060" is every address.
func (a *Address) UnmarshalText(text []byte) (err error) {
	address := strings.Replace(string(text), "localhost:", "127.0.0.1:", 1)
	if strings.HasPrefix(address, ":") {
		address = "0.0.0.0" + address
	}
	a.AddrPort, err = netip.ParseAddrPort(address)
	if err != nil {
		return fmt.Errorf("%q is not an IP address and port, such as \"192.0.2.1:5060\"", text)
	}
	return nil
}

// OptionalAddress is an [Address], or "" for none.
type OptionalAddress struct{ Address }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (a *OptionalAddress) UnmarshalText(text []byte) error {
	*a = OptionalAddress{}
	if len(text) == 0 {
		return nil
	}
	return a.Address.UnmarshalText(text)
}
