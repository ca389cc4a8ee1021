<?xml version="1.0"?>
<!-- Answers with the test's own media lines after the audio, and waits for the hang-up. -->
<scenario name="media">
  <recv request="INVITE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=media
    [last_Call-ID:]
    [last_CSeq:]
    Contact: <sip:psap@192.0.2.2:5060;transport=tcp>
    Content-Type: application/sdp
    Content-Length: [len]

    v=0
    o=- 1 1 IN IP4 192.0.2.2
    s=-
    c=IN IP4 192.0.2.2
    t=0 0
    m=audio 7000 RTP/AVP 0
    {{.}}
  ]]></send>
  <recv request="ACK"/>
  <recv request="BYE"/>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
