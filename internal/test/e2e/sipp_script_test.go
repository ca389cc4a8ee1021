package e2e

import (
	"fmt"
	"slices"
	"strings"
)

// script is a sequence of steps of a SIPp scenario. SIPp fails the call on any message that its script does not expect.
type script = string

func steps(all ...script) script { return strings.Join(all, "\n") }

func scenarioOf(all ...script) string {
	return steps(`<?xml version="1.0"?>`, `<scenario name="PSAP">`, steps(all...), `</scenario>`)
}

// sends returns the step that sends a message. Only the last of the lines may include a body.
func sends(first string, lines ...string) script {
	headers, body, _ := strings.Cut(steps(lines...), "\n\n")
	return steps("<send><![CDATA[", first, headers, "Content-Length: [len]", "", body, "]]></send>")
}

func gets(method string) script { return fmt.Sprintf(`<recv request=%q/>`, method) }

func getsStatus(status int) script { return fmt.Sprintf(`<recv response="%d"/>`, status) }

func mayGet(status int) script { return fmt.Sprintf(`<recv response="%d" optional="true"/>`, status) }

// keeps returns the action that saves some headers of a message, each in a variable of the same name.
func keeps(headers ...string) (action string) {
	for _, name := range headers {
		action += fmt.Sprintf(`<ereg regexp="[^ ].*" search_in="hdr" header="%s:" start_line="true" assign_to=%[1]q/>`, name)
	}
	return "<action>" + action + "</action>"
}

// replies answers the latest request.
func replies(status int, lines ...string) script {
	return sends(fmt.Sprint("SIP/2.0 ", status, " Scripted"),
		slices.Concat([]string{"[last_Via:]", "[last_From:]", "[last_To:]", "[last_Call-ID:]", "[last_CSeq:]", ownContact}, lines)...)
}

func takes(method string, lines ...string) script { return steps(gets(method), replies(200, lines...)) }

const ownContact = "Contact: <sip:psap@[local_ip]:[local_port];transport=[transport]>"

var (
	invited = `<recv request="INVITE" rrs="true">` + keeps("Via", "From", "To", "CSeq") + `</recv>`
	// cued is the step that waits for [sippRun.cue].
	cued = `<nop><action><log message="cued"/></action></nop>` + gets("INFO")
)

// responds answers the INVITE, even if other requests have arrived since.
func responds(status int, lines ...string) script { return respondsAs("psap", status, lines...) }

func respondsAs(tag string, status int, lines ...string) script {
	if status/100 != 3 {
		lines = append([]string{ownContact}, lines...)
	}
	return sends(fmt.Sprint("SIP/2.0 ", status, " Scripted"),
		slices.Concat([]string{"Via: [$Via]", "From: [$From]", "To: [$To];tag=" + tag, "Call-ID: [call_id]", "CSeq: [$CSeq]"}, lines)...)
}

func refuses(status int, lines ...string) script {
	return steps(invited, responds(status, lines...), gets("ACK"))
}

func accepts(lines ...string) script { return steps(invited, responds(200, lines...), gets("ACK")) }

// asks sends a request within a call that the PONA has placed.
func asks(method string, cseq int, lines ...string) script {
	return requests(method, "[next_url]", "[$To];tag=psap", "[$From]", cseq, lines...)
}

func requests(method, uri, from, to string, cseq int, lines ...string) script {
	return sends(method+" "+uri+" SIP/2.0", slices.Concat([]string{
		"Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]", "From: " + from, "To: " + to,
		"Call-ID: [call_id]", fmt.Sprint("CSeq: ", cseq, " ", method), "Max-Forwards: 70", ownContact,
	}, lines)...)
}

func reinvites(cseq int, offer string) script {
	return steps(asks("INVITE", cseq, offer), mayGet(100), getsStatus(200), asks("ACK", cseq))
}

func hangsUp(cseq int) script { return steps(asks("BYE", cseq), getsStatus(200)) }

func plainText(text string) string { return "Content-Type: text/plain\n\n" + text }
