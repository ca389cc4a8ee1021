package load

import (
	"bufio"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
)

// message is a SIP message, parsed only as far as a benchmark needs. It expects full header names, and one header to a
// line.
type message struct{ head, body string }

func readMessage(r *bufio.Reader) (m message, err error) {
	const maxBody = 1 << 16
	var head []byte
	for {
		line, err := r.ReadSlice('\n')
		if err != nil {
			return m, err
		}
		if len(line) > len("\r\n") {
			head = append(head, line...)
		} else if head != nil { // An empty line before any header is a keep-alive.
			break
		}
	}
	m.head = string(head)
	length, _ := strconv.Atoi(m.header("Content-Length")) // A missing header means no body.
	body := make([]byte, min(max(length, 0), maxBody))
	_, err = io.ReadFull(r, body)
	m.body = string(body)
	return m, err
}

// between returns the text after the first occurrence of before, up to the next occurrence of after.
func between(text, before, after string) string {
	_, text, _ = strings.Cut(text, before)
	text, _, _ = strings.Cut(text, after)
	return text
}

func (m message) header(name string) string {
	return strings.TrimSpace(between(m.head, "\n"+name+":", "\r"))
}

func (m message) contact() string { return between(m.header("Contact"), "<", ">") }

// Audio returns where an SDP wants its audio sent.
func Audio(sdp string) (netip.AddrPort, error) {
	return netip.ParseAddrPort(between(sdp, "c=IN IP4 ", "\r") + ":" + between(sdp, "m=audio ", " "))
}

// SDP returns a session description for G.711 at an address.
func SDP(at netip.AddrPort) string {
	return fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\nm=audio %d RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\na=sendrecv\r\n", at.Addr(), at.Port())
}

const ourTag = ";tag=psap"

// accept returns the start of a 200 response: the status line, and the headers that are copied from the request.
func (m message) accept() []byte {
	b := append(make([]byte, 0, 1024), "SIP/2.0 200 OK\r\n"...)
	for line := range strings.Lines(m.head) {
		switch name, _, _ := strings.Cut(line, ":"); {
		case name == "To" && !strings.Contains(line, ";tag="):
			b = append(append(b, strings.TrimSpace(line)...), ourTag+"\r\n"...)
		case name == "Via", name == "Record-Route", name == "From", name == "To", name == "Call-ID", name == "CSeq":
			b = append(b, line...)
		}
	}
	return b
}
